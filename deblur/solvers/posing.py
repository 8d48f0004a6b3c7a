"""A problem in the form that a solver takes."""

from typing import Any

from torch import Tensor

from deblur.errors import InputError
from deblur.problems.basis import Basis, diagonalise
from deblur.problems.deconvolution import Deconvolution
from deblur.problems.split import ProximalSplitFeasibility, SplitEquality, SplitFeasibility
from deblur.solvers.base import Solver

Problem = SplitFeasibility | SplitEquality | ProximalSplitFeasibility | Deconvolution


def pose(problem: Problem, solver: Solver, start: Tensor, in_pixels: bool) -> tuple[Any, Basis]:
    """In the cheapest basis that the solver allows, unless it is to stay `in_pixels`."""
    basis = Basis()
    if isinstance(problem, SplitFeasibility) and takes_any_basis(solver) and not in_pixels:
        problem, basis = diagonalise(problem, start)
    return posed_for(problem, solver), basis


def takes_any_basis(solver: Solver) -> bool:
    """A tensor among its parameters, such as an anchor, is given in pixels."""
    return solver.any_basis and not any(isinstance(x, Tensor) for x in vars(solver).values())


def posed_for(problem: Problem, solver: Solver) -> Any:
    """The problem as one of the solver's own kind."""
    if isinstance(problem, SplitFeasibility):
        if solver.problem_type is SplitEquality:
            problem = problem.as_equality()
        elif solver.problem_type is ProximalSplitFeasibility:
            problem = problem.as_proximal()
    if not isinstance(problem, solver.problem_type):
        raise InputError(
            f"{type(solver).__name__} solves {solver.problem_type.__name__} problems, and a "
            f"{type(problem).__name__} cannot be restated as one; choose a solver of its kind"
        )
    return problem


def is_built_in(part: object) -> bool:
    """Whether its class is one of this package's."""
    return type(part).__module__.startswith("deblur.")
