"""Relaxed CQ methods that predict with a searched step, then correct."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

from torch import Tensor

from deblur.feasibility.problems.relaxation import Relaxation
from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.solvers.base import Condition, Iterate, Schedule, Solver
from deblur.feasibility.solvers.inertia import INERTIA, InertialSolver, extrapolate, summable
from deblur.feasibility.solvers.searches import Armijo, Search


@dataclass(frozen=True, kw_only=True)
class QuXiu(Solver):
    """Qu and Xiu's modified relaxed CQ method, as in Li's (5)–(7); also Gibali, Liu and Tang's.

    With `SelfAdaptive` as its search it stops on ‖x − y‖, as Li's experiments do.
    """

    any_basis = True
    search: Search = field(default_factory=Armijo)

    def iterate(self, problem: SplitFeasibility, x: Tensor) -> Iterator[Iterate]:
        trial = None
        while True:
            trial = self.search.find(Relaxation(problem, x), trial)
            x = trial.correct(trial.step_size)
            error = None if isinstance(self.search, Armijo) else trial.length
            yield Iterate(x, error=error, step_size=trial.step_size)


@dataclass(frozen=True, kw_only=True)
class AlternatedInertialCQ(InertialSolver):
    """Shehu and Gibali (2020), Algorithm 1: Qu–Xiu with inertia on odd iterations.

    `inertia` is θₙ, and must stay below (1 − μ)/(1 + μ) for the search's bound μ.
    """

    inertia: Schedule = 0.33
    search: Search = field(default_factory=Armijo)

    def __post_init__(self) -> None:
        self._inertia.check(self.inertia)

    def iterate(self, problem: SplitFeasibility, x: Tensor) -> Iterator[Iterate]:
        previous, trial = self.before(x), None
        for n in count(1):
            w = extrapolate(x, previous, self._inertia.at(self.inertia, n)) if n % 2 else x
            trial = self.search.find(Relaxation(problem, w), trial)
            previous, x = x, trial.correct(trial.step_size)
            yield Iterate(x, step_size=trial.step_size)

    @property
    def _inertia(self) -> Condition:
        limit = (1 - self.search.bound) / (1 + self.search.bound)
        return Condition("inertia", 0, limit, allow_low=True)


@dataclass(frozen=True, kw_only=True)
class KesornpromCholamjiak(InertialSolver):
    """Kesornprom and Cholamjiak (2019), Algorithm 3: summable inertia, half-spaces cut at xₙ.

    `inertia` is θ, the cap in θₙ = min(θ, 1 / (n²‖xₙ − xₙ₋₁‖²)).
    """

    inertia: Schedule = 0.5
    search: Search = field(default_factory=Armijo)

    def __post_init__(self) -> None:
        INERTIA.check(self.inertia)

    def iterate(self, problem: SplitFeasibility, x: Tensor) -> Iterator[Iterate]:
        previous, trial = self.before(x), None
        for n in count(1):
            w = extrapolate(x, previous, summable(x, previous, INERTIA.at(self.inertia, n), n))
            trial = self.search.find(Relaxation(problem, w, cut_at=x), trial)
            previous, x = x, trial.correct(trial.step_size)
            yield Iterate(x, step_size=trial.step_size)
