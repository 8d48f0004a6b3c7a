"""What a solve reports, while it runs and when it ends."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

from torch import Tensor

from deblur.feasibility.problems.basis import Basis


class StopReason(StrEnum):
    """Why a solve ended. Each member equals its value as a string."""

    CONVERGED = "converged"
    """The iterates settled on a feasible point, or a method of fixed length finished."""
    TOLERANCE = "tolerance"
    """A step met the `criterion`, at a point that is not yet feasible."""
    STALLED = "stalled"
    """The iterates settled on a point that is not feasible."""
    MAX_ITERATIONS = "max_iterations"
    DIVERGED = "diverged"
    """The steps grew without bound or were not numbers; the last finite iterate is returned."""


@dataclass(frozen=True)
class History:
    """`step_norm` and `step_size` have an entry for each iteration; the rest, for the start too.

    `snr` is empty unless `solve` was given a reference, `error` unless it was given a criterion,
    the distances and `objective` unless it was asked for distances, and `step_size` unless the
    solver reports it. `calls` counts the solver's applications of the operator or its adjoint.
    """

    step_norm: list[float] = field(default_factory=list)
    step_size: list[float] = field(default_factory=list)
    snr: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    calls: list[int] = field(default_factory=list)
    distance_to_C: list[float] = field(default_factory=list)
    distance_to_Q: list[float] = field(default_factory=list)
    error: list[float] = field(default_factory=list)

    @property
    def objective(self) -> list[float]:
        """f(x) = ½‖(I − P_Q)Ax‖²."""
        return [distance * distance / 2 for distance in self.distance_to_Q]

    @property
    def relative_error(self) -> list[float]:
        """‖x − x*‖ / ‖x*‖, for the reference x*."""
        return [10 ** (-snr / 20) for snr in self.snr]

    def curve(self, quantity: str, against: str = "iterations") -> tuple[list[float], list[float]]:
        """The points that can be drawn: finite, and but for an SNR positive, as on a log scale."""
        values: list[float] = getattr(self, quantity)
        places = range(len(self.calls)) if against == "iterations" else getattr(self, against)
        least, first = -math.inf if quantity == "snr" else 0, int(quantity.startswith("step_"))
        points = [(places[n], y) for n, y in enumerate(values, first) if least < y < math.inf]
        return [x for x, _ in points], [y for _, y in points]


@dataclass(frozen=True, eq=False)
class Solution:
    """The last iterate `x` (with `y`, for split equality), and how it was reached."""

    x: Tensor
    y: Tensor | None
    iterations: int
    stop_reason: StopReason
    distance_to_C: float
    distance_to_Q: float
    seconds: float
    history: History = field(repr=False)


@dataclass(frozen=True, eq=False)
class Solutions:
    """Those of a batch: `x` and `y` are stacked, and each list has an entry for each sample.

    Indexing gives one sample's `Solution`. Its `calls` and `seconds` are those of the whole batch.
    """

    x: Tensor
    y: Tensor | None
    iterations: list[int]
    stop_reason: list[StopReason]
    distance_to_C: list[float]
    distance_to_Q: list[float]
    seconds: float
    history: list[History] = field(repr=False)

    def __len__(self) -> int:
        return len(self.iterations)

    def __getitem__(self, sample: int) -> Solution:
        return self.of_sample(sample, self.x[sample], None if self.y is None else self.y[sample])

    def of_sample(self, n: int, x: Tensor, y: Tensor | None) -> Solution:
        """With these as its point."""
        distances = self.distance_to_C[n], self.distance_to_Q[n]
        return Solution(
            x, y, self.iterations[n], self.stop_reason[n], *distances, self.seconds, self.history[n]
        )


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback sees after each iteration. Of a batch, `step_norm` is the longest."""

    iteration: int
    step_norm: float
    _coordinates: Tensor = field(repr=False)
    _basis: Basis = field(repr=False)

    @property
    def x(self) -> Tensor:
        """A copy of the iterate. It costs an FFT when the solve runs in the Fourier basis."""
        return self._basis.decode(self._coordinates).clone()
