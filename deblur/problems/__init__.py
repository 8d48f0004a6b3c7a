"""The problems that the solvers take."""
