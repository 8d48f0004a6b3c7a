"""The problems that the papers' solvers take."""
