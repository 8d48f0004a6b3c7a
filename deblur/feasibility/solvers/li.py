"""Li's improved relaxed CQ methods, which take the optimal length along each direction."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

from torch import Tensor

from deblur.feasibility.problems.relaxation import Prediction, Relaxation
from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.solvers.base import Condition, Iterate, Schedule, Solver
from deblur.feasibility.solvers.searches import Search, SelfAdaptive
from deblur.feasibility.vectors import Scalar, between, dot, moved, quotient, squared_norm

_CORRECTION = Condition("correction", 0, 2)
_EXTENSION = Condition("extension", 0, 2)


@dataclass(frozen=True, kw_only=True)
class LiCorrection(Solver):
    """Li, Algorithm 1. `correction` is δₖ. It stops on the length of the prediction step."""

    any_basis = True
    correction: Schedule = 1.8
    search: Search = field(default_factory=SelfAdaptive)

    def __post_init__(self) -> None:
        _CORRECTION.check(self.correction)

    def iterate(self, problem: SplitFeasibility, x: Tensor) -> Iterator[Iterate]:
        trial = None
        for n in count(1):
            relaxation = Relaxation(problem, x)
            trial = self.search.find(relaxation, trial)
            gap = x - trial.point()
            direction = moved(gap, -trial.step_size, relaxation.gradient - trial.gradient())
            optimal = quotient(dot(gap, direction), squared_norm(direction))
            step_size = _CORRECTION.at(self.correction, n) * optimal * trial.step_size
            x = self._advance(relaxation, trial, step_size, n)
            yield Iterate(x, error=trial.length, step_size=trial.step_size)

    def _advance(
        self, relaxation: Relaxation, trial: Prediction, step_size: Scalar, n: int
    ) -> Tensor:
        return trial.correct(step_size)


@dataclass(frozen=True, kw_only=True)
class LiExtension(LiCorrection):
    """Li, Algorithm 2: carry on past Algorithm 1's corrector. `extension` is γₖ."""

    extension: Schedule = 1.8

    def __post_init__(self) -> None:
        super().__post_init__()
        _EXTENSION.check(self.extension)

    def _advance(
        self, relaxation: Relaxation, trial: Prediction, step_size: Scalar, n: int
    ) -> Tensor:
        x, corrector = relaxation.w, trial.correct(step_size)
        gain = step_size * dot(corrector - trial.point(), trial.gradient())
        optimal = 1 + quotient(gain, squared_norm(x - corrector))
        return relaxation.C.project(
            between(x, corrector, _EXTENSION.at(self.extension, n) * optimal)
        )
