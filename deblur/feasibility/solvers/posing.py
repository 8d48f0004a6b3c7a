"""A problem in the form that a solver takes."""

from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deblur.feasibility.operators.base import CALLS
from deblur.feasibility.problems.basis import Basis, Coordinates, diagonalise, is_diagonalisable
from deblur.feasibility.problems.framed import FramedProblem
from deblur.feasibility.problems.split import (
    ProximalSplitFeasibility,
    SplitEquality,
    SplitFeasibility,
)
from deblur.feasibility.sets import ConvexSet
from deblur.feasibility.solvers.base import Iterate, Solver
from deblur.ground.errors import InputError

Problem = SplitFeasibility | SplitEquality | ProximalSplitFeasibility | FramedProblem

_TRIED_STEPS = 3


class Posed(NamedTuple):
    """A problem and its start, in the coordinates of `basis`."""

    problem: Problem
    start: Tensor
    basis: Basis

    def iterates(self, solver: Solver) -> Iterator[Tensor | Iterate]:
        """A run that shares no state with any other, nor with whoever watches it."""
        if isinstance(self.problem, FramedProblem):
            return solver.iterate(posed_for(self.problem, solver), self.start)
        # The start is often the observation too, and a solver may slip and change it.
        return solver.iterate(posed_for(_restarted(self.problem), solver), self.start.clone())

    def after(self, solver: Solver, steps: int) -> Tensor:
        """The point that so many steps reach."""
        with CALLS.apart():
            *_, last = self.start, *islice(self.iterates(solver), steps)
        return self.basis.decode(last.x if isinstance(last, Iterate) else last)


def pose(problem: Problem, start: Tensor, coordinates: Coordinates) -> Posed:
    """In coordinates that `coordinates_for` allows."""
    if coordinates is Coordinates.GIVEN:
        return Posed(problem, start, Basis())
    assert isinstance(problem, SplitFeasibility)
    diagonal, basis = diagonalise(problem, start, coordinates)
    return Posed(diagonal, basis.encode(start)[0], basis)


@torch.no_grad()
def coordinates_for(problem: Problem, solver: Solver, start: Tensor) -> Coordinates:
    """The cheapest in which the solver makes the same iterates.

    A tensor among its parameters, such as an anchor, is given in pixels. A user's `any_basis` is
    tried before it is believed, since a subclass inherits it.
    """
    has_tensors = any(isinstance(each, Tensor) for each in vars(solver).values())
    if has_tensors or not (solver.any_basis and is_diagonalisable(problem, start)):
        return Coordinates.GIVEN
    if is_built_in(solver):
        return Coordinates.FOURIER_FROM_START
    try:
        expected, found = (
            pose(problem, start, each).after(solver, _TRIED_STEPS)
            for each in (Coordinates.GIVEN, Coordinates.FOURIER)
        )
        eps = torch.finfo(start.dtype).eps
        slack = eps**0.5 * (expected - start).norm() + 100 * eps * expected.norm()
        return Coordinates.FOURIER if (found - expected).norm() <= slack else Coordinates.GIVEN
    except Exception:  # If the fault is not the basis's, the solve itself will meet it.
        return Coordinates.GIVEN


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


def _restarted(problem: Problem) -> Problem:
    parts = {each.name: getattr(problem, each.name) for each in fields(problem)}
    sets: dict[str, Any] = {
        name: part.restarted() for name, part in parts.items() if isinstance(part, ConvexSet)
    }
    return replace(problem, **sets)
