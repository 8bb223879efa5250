"""Measuring networks and solvers, and showing the results."""
