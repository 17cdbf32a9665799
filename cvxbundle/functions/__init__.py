"""Losses, proxes, cones and oracles."""
