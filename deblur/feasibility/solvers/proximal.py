"""Methods for the proximal split feasibility problem, numbered as in Mamat et al. (2019).

Throughout, h(x) = ½‖(I − prox_λg)Ax‖² and l(x) = ½‖(I − prox_λf)x‖².
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from torch import Tensor

from deblur.feasibility.problems.split import ProximalSplitFeasibility
from deblur.feasibility.solvers.base import Condition, Iterate, Schedule, Solver, inverse_lipschitz
from deblur.feasibility.solvers.cq import AVERAGING, POLYAK_STEP
from deblur.feasibility.solvers.inertia import INERTIA, InertialSolver, extrapolate, summable
from deblur.feasibility.vectors import (
    Scalar,
    between,
    moved,
    parameter,
    quotient,
    squared_norm,
    where,
)

_ANCHOR_WEIGHT = Condition("anchor_weight", 0, 1)


def _slopes(problem: ProximalSplitFeasibility, x: Tensor) -> tuple[Scalar, Tensor, Tensor]:
    """h(x) + l(x), ∇h(x) and ∇l(x)."""
    residual, gradient_l = problem.residual_g(x), problem.residual_f(x)
    value = (squared_norm(residual) + squared_norm(gradient_l)) / 2
    return value, problem.A.adjoint(residual), gradient_l


@dataclass(frozen=True, kw_only=True)
class MoudafiThakur(Solver):
    """The split proximal algorithm, (1.4). `step_size` is ρₙ."""

    problem_type = ProximalSplitFeasibility
    any_basis = True
    step_size: Schedule = 2.0

    def __post_init__(self) -> None:
        POLYAK_STEP.check(self.step_size)

    def iterate(self, problem: ProximalSplitFeasibility, x: Tensor) -> Iterator[Iterate]:
        for n in count(1):
            value, gradient_h, gradient_l = _slopes(problem, x)
            polyak = quotient(value, squared_norm(gradient_h) + squared_norm(gradient_l))
            step_size = POLYAK_STEP.at(self.step_size, n) * polyak
            weight = parameter(problem.weight, x) * where(step_size == 0, 1.0, step_size)
            stepped = problem.f.prox(moved(x, -step_size, gradient_h), weight)
            x = between(x, stepped, where(step_size == 0, 0.0, 1.0))  # No step, no proximal map.
            yield Iterate(x, step_size=step_size)


@dataclass(frozen=True, kw_only=True)
class ShehuIyiola(InertialSolver):
    """Inertial split proximal algorithm, (1.6). `inertia`, `step_size`, `averaging`: βₙ, ρₙ, αₙ."""

    problem_type = ProximalSplitFeasibility
    inertia: Schedule = 0.3
    step_size: Schedule = 2.0
    averaging: Schedule = 0.5

    def __post_init__(self) -> None:
        INERTIA.check(self.inertia)
        POLYAK_STEP.check(self.step_size)
        AVERAGING.check(self.averaging)

    def iterate(self, problem: ProximalSplitFeasibility, x: Tensor) -> Iterator[Tensor]:
        previous = self.before(x)
        for n in count(1):
            y = extrapolate(x, previous, INERTIA.at(self.inertia, n))
            value, gradient_h, gradient_l = _slopes(problem, y)
            polyak = quotient(value, squared_norm(gradient_h) + squared_norm(gradient_l))
            z = moved(y, -POLYAK_STEP.at(self.step_size, n) * polyak, gradient_h + gradient_l)
            previous, x = x, between(y, z, AVERAGING.at(self.averaging, n))
            yield x


def _harmonic(n: int) -> float:
    return 1 / (n + 1)


@dataclass(frozen=True, kw_only=True)
class Mamat(InertialSolver):
    """Algorithm 3.1, which converges to the solution nearest to `anchor`.

    `anchor` is u, by default the start. `anchor_weight` is αₙ, which must vanish but not be
    summable; `step_size` is ρₙ; `inertia` is the cap in βₙ = min(β, 1 / (n^1.5‖xₙ − xₙ₋₁‖)).
    """

    problem_type = ProximalSplitFeasibility
    anchor: Tensor | None = None
    anchor_weight: Schedule = _harmonic
    inertia: Schedule = 0.5
    step_size: Schedule = 2.0

    def __post_init__(self) -> None:
        _ANCHOR_WEIGHT.check(self.anchor_weight)
        INERTIA.check(self.inertia)
        POLYAK_STEP.check(self.step_size)

    def iterate(self, problem: ProximalSplitFeasibility, x: Tensor) -> Iterator[Tensor]:
        previous, anchor = self.before(x), x if self.anchor is None else self.anchor.to(x)
        for n in count(1):
            inertia = summable(x, previous, INERTIA.at(self.inertia, n), n, decay=1.5, power=1)
            y = extrapolate(x, previous, inertia)
            value, gradient_h, gradient_l = _slopes(problem, y)
            gradient = gradient_h + gradient_l
            polyak = quotient(value, squared_norm(gradient))
            z = moved(y, -POLYAK_STEP.at(self.step_size, n) * polyak, gradient)
            previous, x = (
                x,
                between(z, anchor.expand_as(z), _ANCHOR_WEIGHT.at(self.anchor_weight, n)),
            )
            yield x


@dataclass(frozen=True, kw_only=True)
class IPiasco(InertialSolver):
    """Ochs, Brox and Pock's inertial forward-backward method, (1.5), on f(x) + g_λ(Ax).

    `inertia` is β. `step_size` is α in units of λ/‖A‖², and must be below 2(1 − β).
    """

    problem_type = ProximalSplitFeasibility
    inertia: Schedule = 0.5
    step_size: Schedule = 0.9

    def __post_init__(self) -> None:
        self._step_under(INERTIA.check(self.inertia)).check(self.step_size)

    def iterate(self, problem: ProximalSplitFeasibility, x: Tensor) -> Iterator[Tensor]:
        previous, unit = self.before(x), inverse_lipschitz(problem.A.norm(x))
        for n in count(1):
            inertia = INERTIA.at(self.inertia, n)
            step_size = self._step_under(inertia).at(self.step_size, n)
            gradient = problem.A.adjoint(problem.residual_g(x))
            y = moved(extrapolate(x, previous, inertia), -step_size * unit, gradient)
            previous, x = x, problem.f.prox(y, step_size * unit * parameter(problem.weight, x))
            yield x

    def _step_under(self, inertia: Scalar) -> Condition:
        most = float(inertia.detach().max()) if isinstance(inertia, Tensor) else inertia
        return Condition("step_size", 0, 2 * (1 - most))
