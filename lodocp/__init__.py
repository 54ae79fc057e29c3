"""Multiscale solvers for elliptic optimal control with rough coefficients."""
