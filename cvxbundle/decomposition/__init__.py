"""Scenarios: finding them in a model, solving them, and checking what their solvers say."""
