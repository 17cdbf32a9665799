"""Minimise a bundle plus a proximal term, through CVXPY."""
