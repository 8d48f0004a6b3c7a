"""Searches for a step size τ with τ‖F(w) − F(y)‖ ≤ μ‖w − y‖, which need no ‖A‖.

In a batch, each sample is tried at its own step size until the last has passed. Which trial passes
is a constant to autograd; the step size's dependence on the parameters is not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from deblur.feasibility.problems.relaxation import Prediction, Relaxation
from deblur.feasibility.solvers.base import Condition, Schedule
from deblur.feasibility.vectors import (
    Scalar,
    anywhere,
    at_most,
    checked,
    parameter,
    quotient,
    where,
)
from deblur.ground.errors import require_between

Trial = TypeVar("Trial")

_STEP_SIZE = Condition("step_size", 0)
_LEAST_STEP = 1e-300  # Below it a step is 0, so that no search can hang.


@dataclass(frozen=True, kw_only=True)
class Armijo:
    """Try step_size·shrinkᵐ for m = 0, 1, …, afresh at every iteration.

    `step_size`, `shrink` and `bound` are the papers' γ, l and μ.
    """

    step_size: Schedule = 1.0
    shrink: float = 0.5
    bound: float = 0.5

    def __post_init__(self) -> None:
        _STEP_SIZE.check(self.step_size)
        checked("shrink", self.shrink, 0, 1)
        require_between("bound", self.bound, 0, 1)

    def backtrack(
        self, n: int, attempt: Callable[[Scalar], Trial], fails: Callable[[Trial], bool | Tensor]
    ) -> Trial:
        """At iteration `n`, the first attempt that does not fail."""
        step_size = _STEP_SIZE.at(self.step_size, n)
        while anywhere(failed := fails(trial := attempt(step_size)) & (step_size > 0)):
            shorter = step_size * self.shrink
            step_size = where(failed, where(shorter > _LEAST_STEP, shorter, 0.0), step_size)
        return trial

    def find(self, relaxation: Relaxation, last: Prediction | None = None) -> Prediction:
        """The first trial that passes. One that is not a number passes too, for `solve` to see."""
        n = 1 if last is None else last.iteration + 1
        if (line := relaxation.line()) is None:
            found = self.backtrack(n, relaxation.trial, lambda trial: trial.ratio > self.bound)
        else:
            step_size = _STEP_SIZE.at(self.step_size, n)
            found = relaxation.trial(line.shortened(step_size, self.shrink, self.bound))
        found.iteration = n
        return found


@dataclass(frozen=True, kw_only=True)
class SelfAdaptive:
    """Li's Remark 2: keep the last step size, cut it when it fails, raise it when it is timid.

    `step_size`, `bound` and `grow_below` are the paper's α₀, μ and ν.
    """

    step_size: Scalar = 1.0
    bound: float = 0.9
    grow_below: float = 0.4

    def __post_init__(self) -> None:
        checked("step_size", self.step_size, 0)
        require_between("bound", self.bound, 0, 1)
        require_between("grow_below", self.grow_below, 0, self.bound)

    def find(self, relaxation: Relaxation, last: Prediction | None = None) -> Prediction:
        """The first trial that passes, starting from the one that `last` suggests."""
        aim, step_size = 0.9 * self.bound, parameter(self.step_size, relaxation.w)
        if last is not None:
            is_timid = (last.ratio > 0) & (last.ratio <= self.grow_below)
            step_size = last.step_size * where(is_timid, quotient(aim, last.ratio), 1.0)
        if (line := relaxation.line()) is not None:  # There no ratio exceeds 1.
            return relaxation.trial(line.shortened(step_size, aim, self.bound))
        trial = relaxation.trial(step_size)
        while anywhere(failed := trial.ratio > self.bound):
            shorter = aim * trial.step_size * at_most(quotient(1.0, trial.ratio), 1)
            trial = relaxation.trial(where(failed, shorter, trial.step_size))
        return trial


Search = Armijo | SelfAdaptive
