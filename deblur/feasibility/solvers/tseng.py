"""Tseng's forward-backward-forward method, with inertia."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from torch import Tensor

from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.solvers.base import Condition, Schedule, inverse_lipschitz
from deblur.feasibility.solvers.inertia import INERTIA, InertialSolver, extrapolate
from deblur.feasibility.vectors import moved

_STEP = Condition("step_size", 0, 1)


def _published_step(n: int) -> float:
    return 0.5 - 150 * n / (1000 * n + 100)


@dataclass(frozen=True, kw_only=True)
class InertialTseng(InertialSolver):
    """The standard form, with the parameters of Shehu and Gibali's Example 4.2.

    `inertia` is αₙ, and `step_size` is λₙ in units of 1/‖A‖².
    """

    inertia: Schedule = 0.9
    step_size: Schedule = _published_step

    def __post_init__(self) -> None:
        INERTIA.check(self.inertia)
        _STEP.check(self.step_size)

    def iterate(self, problem: SplitFeasibility, x: Tensor) -> Iterator[Tensor]:
        previous, unit = self.before(x), inverse_lipschitz(problem.A.norm(x))
        for n in count(1):
            step_size = unit * _STEP.at(self.step_size, n)
            w = extrapolate(x, previous, INERTIA.at(self.inertia, n))
            gradient = problem.gradient(w)
            y = problem.C.project(moved(w, -step_size, gradient))
            previous, x = x, moved(y, -step_size, problem.gradient(y) - gradient)
            yield x
