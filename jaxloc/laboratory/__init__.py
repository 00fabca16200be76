"""Experiments with the solvers, on one located event."""
