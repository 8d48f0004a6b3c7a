"""Projected Landweber methods for the split equality problem (Wang and Yang, 2014)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from torch import Tensor

from deblur.feasibility.problems.split import SplitEquality
from deblur.feasibility.solvers.base import Condition, Iterate, Schedule, Solver, inverse_lipschitz
from deblur.feasibility.solvers.cq import FIXED_STEP
from deblur.feasibility.vectors import Scalar, beside, dot, moved, quotient, root, squared_norm

_POSITIVE_STEP = Condition("step_size", 0)


@dataclass(frozen=True, kw_only=True)
class _Landweber(Solver):
    """The iteration of (1.2) and (2.1).

    `start_y` is y₁. By default it is the multiple of BᵀAx₁ that best matches Ax₁, projected on Q.
    """

    problem_type = SplitEquality
    any_basis = True
    start_y: Tensor | None = None

    def _descend(
        self, problem: SplitEquality, x: Tensor, y: Tensor, step_sizes: Iterator[Scalar]
    ) -> Iterator[Iterate]:
        for step_size in step_sizes:
            gap = problem.A(x) - problem.B(y)
            next_x = problem.C.project(moved(x, -step_size, problem.A.adjoint(gap)))
            next_y = problem.Q.project(moved(y, step_size, problem.B.adjoint(gap)))
            error = root(squared_norm(next_x - x) + squared_norm(next_y - y))
            x, y = next_x, next_y
            yield Iterate(x, y, error, step_size)

    def _first_y(self, problem: SplitEquality, x: Tensor) -> Tensor:
        if self.start_y is not None:
            return self.start_y.to(x)
        image = problem.A(x)
        direction = problem.B.adjoint(image)
        reached = problem.B(direction)
        length = quotient(dot(image, reached), squared_norm(reached))
        return problem.Q.project(direction * beside(length, direction))


@dataclass(frozen=True, kw_only=True)
class ProjectedLandweber(_Landweber):
    """Byrne and Moudafi's method, (1.2). `step_size` is ϱ in units of 1/(‖A‖² + ‖B‖²)."""

    step_size: Schedule = 1.8

    def __post_init__(self) -> None:
        FIXED_STEP.check(self.step_size)

    def iterate(self, problem: SplitEquality, x: Tensor) -> Iterator[Iterate]:
        y = self._first_y(problem, x)
        unit = inverse_lipschitz(problem.A.norm(x), problem.B.norm(y))
        step_sizes = (unit * FIXED_STEP.at(self.step_size, n) for n in count(1))
        return self._descend(problem, x, y, step_sizes)


def _slowly_vanishing(n: int) -> float:
    return math.pow(n, -0.51)


@dataclass(frozen=True, kw_only=True)
class WangYang(_Landweber):
    """Wang and Yang's (2.1), which needs no norm. `step_size` is ρₖ: Σρₖ = ∞ and Σρₖ² < ∞."""

    step_size: Schedule = _slowly_vanishing

    def __post_init__(self) -> None:
        _POSITIVE_STEP.check(self.step_size)

    def iterate(self, problem: SplitEquality, x: Tensor) -> Iterator[Iterate]:
        step_sizes = (_POSITIVE_STEP.at(self.step_size, n) for n in count(1))
        return self._descend(problem, x, self._first_y(problem, x), step_sizes)
