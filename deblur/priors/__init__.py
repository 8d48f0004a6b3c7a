"""Priors: solvers that pick a good scene from those that fit the data."""
