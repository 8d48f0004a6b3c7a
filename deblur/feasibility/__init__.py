"""Split feasibility: operators, sets, functions, problems and solvers. It knows only tensors."""
