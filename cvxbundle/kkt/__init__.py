"""Solvers for KKT systems, behind one interface: analysed once, and factored many times."""
