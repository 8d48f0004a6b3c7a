"""When a run stops, and why."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from deblur.feasibility.metrics import decibels
from deblur.feasibility.solvers.measuring import Rest, Step
from deblur.feasibility.solvers.solution import History, StopReason
from deblur.feasibility.vectors import quotient
from deblur.ground.errors import InputError, require_between, require_choice

CRITERIA = ("step", "relative-step", "objective", "distance", "error", "mse")

_RUNAWAY, _PATIENCE = 1e8, 10
# In units of the dtype's epsilon times a vector's length: the step that rounding alone may cause,
# and the distance that it may leave.
_ROUNDED_STEP, _ROUNDED_DISTANCE = 4, 100


@dataclass(frozen=True)
class Rule:
    """The arguments of `solve` that say when to stop."""

    tolerance: float
    max_iterations: int
    feasibility: float | None = None
    criterion: str | None = None

    def __post_init__(self) -> None:
        require_between("tolerance", self.tolerance, 0, allow_low=True)
        require_between("max_iterations", self.max_iterations, 0, allow_low=True)
        if self.criterion is not None:
            require_choice("criterion", self.criterion, CRITERIA)

    @property
    def needs_distances(self) -> bool:
        """Those of every iterate."""
        return self.criterion in ("objective", "distance")

    def check_reference(self, is_given: bool) -> None:
        """Some criteria are measured against the true solution."""
        if self.criterion in ("error", "mse") and not is_given:
            raise InputError(f"the criterion {self.criterion} needs the true solution as reference")


class Run:
    """One sample's history and stop. `size` is the start's length, and `count` its entries."""

    def __init__(
        self, sample: int, start: Step, rule: Rule, epsilon: float, size: float, count: int
    ) -> None:
        self._sample, self._rule, self._epsilon, self._count = sample, rule, epsilon, count
        self._reach = size  # No iterate is longer than the start and the path since.
        self._signal = start.values["signal"][sample] if "signal" in start.values else math.nan
        self._gaps, self.history = list[float](), History()
        self.reason: StopReason | None = None
        self.x, self.y = start.x, start.y
        values = self._own(start) | {"step": math.inf}
        self._observe(start, values)
        if self._meets_criterion(values):
            self.reason = StopReason.CONVERGED

    def advance(self, step: Step, rest: Callable[[], list[Rest]]) -> bool:
        """Take the step, or stop before it. `rest` is of the points that it starts from."""
        values = self._own(step)
        length = math.sqrt(values["step"])
        error = values.get("error", length)
        if not math.isfinite(length + error):
            self.reason = StopReason.DIVERGED
            return False
        self.y = step.y
        is_met = self._meets_criterion(values)
        self.reason = None if is_met else self._reason_at_rest(error, rest)
        if self.reason is not None:
            return False
        self.x, self._reach = step.x, self._reach + length
        self.history.step_norm.append(length)
        if "step_size" in values:
            self.history.step_size.append(values["step_size"])
        self._observe(step, values)
        if is_met:
            # A short step alone does not make a solution.
            is_of_steps = self._rule.criterion in ("step", "relative-step")
            is_solved = not is_of_steps or self._is_feasible(rest()[self._sample], True)
            self.reason = StopReason.CONVERGED if is_solved else StopReason.TOLERANCE
        return True

    def reason_for_ending(self) -> StopReason:
        """Why the iterates ran out, when no test stopped them."""
        steps = self.history.step_norm
        if len(steps) < self._rule.max_iterations:
            return StopReason.CONVERGED
        if steps and steps[-1] > _RUNAWAY * max(steps[:2]):
            return StopReason.DIVERGED
        return StopReason.MAX_ITERATIONS

    def _reason_at_rest(self, error: float, rests: Callable[[], list[Rest]]) -> StopReason | None:
        rule, rounded = self._rule, _ROUNDED_STEP * self._epsilon
        is_short = error <= (0 if rule.criterion else rule.tolerance)
        if rule.feasibility == math.inf:  # Any distance will do, so none is worth measuring.
            return StopReason.CONVERGED if is_short else None
        if not is_short:
            self._gaps.clear()
            if error > rounded * self._reach:
                return None
        rest = rests()[self._sample]
        if not is_short:
            is_settled = error <= rounded * rest.size and self._is_feasible(rest, False)
            return StopReason.CONVERGED if is_settled else None
        if self._is_feasible(rest, rule.criterion is None):
            return StopReason.CONVERGED
        self._gaps.append(gap := max(rest.to_C, rest.to_Q))
        # Short steps alone are no stall: the distance must have stopped falling too.
        is_stalled = len(self._gaps) > _PATIENCE and not gap < self._gaps[-1 - _PATIENCE]
        return StopReason.STALLED if is_stalled else None

    def _is_feasible(self, rest: Rest, within_tolerance: bool) -> bool:
        """As nearly as the tolerance asks, or else as nearly as the dtype allows."""
        allowed, rounded = self._rule.feasibility, _ROUNDED_DISTANCE * self._epsilon
        gap = max(rest.to_C, rest.to_Q)
        if allowed is not None and not gap <= allowed:
            return False
        if within_tolerance:
            slack = math.sqrt(self._rule.tolerance) + rounded * max(rest.size, rest.image_size)
            return allowed is not None or gap <= slack
        return rest.to_C <= rounded * rest.size and rest.to_Q <= rounded * rest.image_size

    def _meets_criterion(self, values: dict[str, float]) -> bool:
        return self._rule.criterion is not None and self._error(values) <= self._rule.tolerance

    def _error(self, values: dict[str, float]) -> float:
        match self._rule.criterion:
            case "step":
                return math.sqrt(values["step"])
            case "relative-step":
                return _relative(values["step"], values["size"])
            case "objective":
                return values["to_Q"] * values["to_Q"] / 2
            case "distance":
                return max(values["to_Q"], values["to_C"])
            case "error":
                return _relative(values["misfit"], self._signal)
            case _:
                return values["misfit"] / self._count

    def _own(self, step: Step) -> dict[str, float]:
        return {name: each[self._sample] for name, each in step.values.items()}

    def _observe(self, step: Step, values: dict[str, float]) -> None:
        history = self.history
        history.calls.append(step.calls)
        history.seconds.append(step.seconds)
        if "misfit" in values:
            history.snr.append(decibels(self._signal, values["misfit"]))
        if "to_Q" in values:
            history.distance_to_C.append(values["to_C"])
            history.distance_to_Q.append(values["to_Q"])
        if self._rule.criterion:
            history.error.append(self._error(values))


def _relative(squared: float, to: float) -> float:
    return math.inf if squared and not to else math.sqrt(quotient(squared, to))
