"""Methods that take one projected gradient step: Byrne's CQ and its descendants."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from torch import Tensor

from deblur.feasibility.problems.relaxation import Relaxation
from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.solvers.base import Condition, Iterate, Schedule, Solver, inverse_lipschitz
from deblur.feasibility.solvers.inertia import INERTIA, InertialSolver, extrapolate, summable
from deblur.feasibility.solvers.searches import Armijo
from deblur.feasibility.vectors import Scalar, between, dot, moved, quotient, squared_norm

FIXED_STEP = Condition("step_size", 0, 2)
POLYAK_STEP = Condition("step_size", 0, 4)
AVERAGING = Condition("averaging", 0, 1)


@dataclass(frozen=True, kw_only=True)
class CQ(Solver):
    """Byrne's CQ method; Shehu and Gibali's (2). `step_size` is λ in units of 1/‖A‖²."""

    any_basis = True
    step_size: Schedule = 1.8

    def __post_init__(self) -> None:
        FIXED_STEP.check(self.step_size)

    def iterate(self, problem: SplitFeasibility, x: Tensor) -> Iterator[Tensor]:
        unit = inverse_lipschitz(problem.A.norm(x))
        for n in count(1):
            x = self._step(problem, x, unit * FIXED_STEP.at(self.step_size, n))
            yield x

    def _step(self, problem: SplitFeasibility, x: Tensor, step_size: Scalar) -> Tensor:
        return problem.C.project(moved(x, -step_size, problem.gradient(x)))


@dataclass(frozen=True, kw_only=True)
class RelaxedCQ(CQ):
    """Yang's relaxed CQ method: Byrne's step on half-spaces."""

    def _step(self, problem: SplitFeasibility, x: Tensor, step_size: Scalar) -> Tensor:
        return Relaxation(problem, x).descend(step_size)


class _Trial(NamedTuple):
    step_size: Scalar
    point: Tensor
    residual: Tensor


@dataclass(frozen=True, kw_only=True)
class ArmijoCQ(Solver):
    """Qu and Xiu's CQ with a search on f itself; Kesornprom and Cholamjiak's Algorithm 1."""

    any_basis = True
    search: Armijo = field(default_factory=Armijo)

    def iterate(self, problem: SplitFeasibility, x: Tensor) -> Iterator[Iterate]:
        residual = problem.residual(x)
        for n in count(1):
            step_size, x, residual = self._search(problem, x, residual, n)
            yield Iterate(x, step_size=step_size)

    def _search(self, problem: SplitFeasibility, x: Tensor, residual: Tensor, n: int) -> _Trial:
        value, gradient = squared_norm(residual) / 2, problem.A.adjoint(residual)

        def attempt(step_size: Scalar) -> _Trial:
            point = problem.C.project(moved(x, -step_size, gradient))
            return _Trial(step_size, point, problem.residual(point))

        def fails(trial: _Trial) -> bool | Tensor:
            descent, reached = dot(gradient, x - trial.point), squared_norm(trial.residual) / 2
            # From outside C no step need lower f, so such a step is taken as it is.
            return (descent > 0) & (reached > value - self.search.bound * descent)

        return self.search.backtrack(n, attempt, fails)


@dataclass(frozen=True, kw_only=True)
class Lopez(Solver):
    """López et al.'s step ρ·f / ‖∇f‖²; Shehu and Gibali's (3). `step_size` is ρₙ."""

    any_basis = True
    step_size: Schedule = 2.0

    def __post_init__(self) -> None:
        POLYAK_STEP.check(self.step_size)

    def iterate(self, problem: SplitFeasibility, x: Tensor) -> Iterator[Iterate]:
        for n in count(1):
            residual = problem.residual(x)
            gradient = problem.A.adjoint(residual)
            polyak = quotient(squared_norm(residual) / 2, squared_norm(gradient))
            step_size = POLYAK_STEP.at(self.step_size, n) * polyak
            x = problem.C.project(moved(x, -step_size, gradient))
            yield Iterate(x, step_size=step_size)


@dataclass(frozen=True, kw_only=True)
class Dang(InertialSolver):
    """Dang, Sun and Xu's inertial relaxed CQ; Shehu and Gibali's (5).

    `step_size` is λ in units of 1/‖A‖², and `inertia` is θ, the cap on the summable θₙ.
    """

    step_size: Schedule = 1.0
    inertia: Schedule = 0.5

    def __post_init__(self) -> None:
        FIXED_STEP.check(self.step_size)
        INERTIA.check(self.inertia)

    def iterate(self, problem: SplitFeasibility, x: Tensor) -> Iterator[Tensor]:
        previous, unit = self.before(x), inverse_lipschitz(problem.A.norm(x))
        for n in count(1):
            w = extrapolate(x, previous, summable(x, previous, INERTIA.at(self.inertia, n), n))
            stepped = Relaxation(problem, w).descend(unit * FIXED_STEP.at(self.step_size, n))
            previous, x = x, self._blend(w, stepped, n)
            yield x

    def _blend(self, w: Tensor, stepped: Tensor, n: int) -> Tensor:
        return stepped


@dataclass(frozen=True, kw_only=True)
class DangAveraged(Dang):
    """Dang, Sun and Xu's averaged form; Shehu and Gibali's (6). `averaging` is αₙ."""

    averaging: Schedule = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        AVERAGING.check(self.averaging)

    def _blend(self, w: Tensor, stepped: Tensor, n: int) -> Tensor:
        return between(w, stepped, AVERAGING.at(self.averaging, n))
