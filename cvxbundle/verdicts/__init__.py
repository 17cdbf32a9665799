"""Residuals and certificates: all that decides a status."""
