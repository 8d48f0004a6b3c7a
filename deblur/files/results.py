"""What experiments hand to files and figures: plain values, not yet written or drawn."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import NamedTuple, Self

from skimage.metrics import structural_similarity
from torch import Tensor

from deblur.feasibility import metrics
from deblur.feasibility.operators.fourier import plane_shape
from deblur.feasibility.solvers.solution import History, Solution

EFFORTS = ("iterations", "calls", "seconds")
DEGRADED = "degraded"
"""The name of the input, in a table of methods."""
LABELS = {
    "snr": "SNR (dB)",
    "relative_error": "Relative error",
    "step_norm": r"$\Vert x_{n+1} - x_n \Vert$",
    "step_size": "Step size",
    "objective": r"$\frac{1}{2} \Vert (I - P_Q) A x_n \Vert^2$",
    "distance_to_C": "Distance to C",
    "distance_to_Q": "Distance to Q",
    "error": "Stopping criterion",
    "iterations": "Iteration",
    "seconds": "Time (s)",
    "calls": "Operator calls",
}
"""Of a history's quantities, and then of the `EFFORTS`, for an axis."""
KINDS = {True: "With no prior", False: "With a prior, or stopped early"}
"""The titles of the panels of the plain methods, and of the others."""
_SSIM_WINDOW = 7


@dataclass(frozen=True)
class Scores:
    """SNR and PSNR in decibels, and SSIM. The last two are of the image clipped to [0, 1]."""

    snr: float
    psnr: float
    ssim: float

    @classmethod
    def of(cls, image: Tensor, sharp: Tensor) -> Self:
        """Score `image`. One under 3 pixels a side has no SSIM."""
        ssim = math.nan
        window = min(_SSIM_WINDOW, *(side - 1 + side % 2 for side in plane_shape(sharp)))
        if window > 1:
            pair = (each[None].flatten(0, -3).cpu().numpy() for each in (image.clamp(0, 1), sharp))
            ssim = structural_similarity(*pair, win_size=window, data_range=1, channel_axis=0)
        return cls(metrics.snr(image, sharp), metrics.psnr(image, sharp), float(ssim))


@dataclass(frozen=True, eq=False)
class Comparison:
    """A sharp image, its degraded copy, and each method's solution and scores by label.

    The `plain` labels are those of the papers' solvers with no prior. The `missed` ones ended short
    of the tolerance.
    """

    sharp: Tensor
    degraded: Tensor
    degraded_scores: Scores
    solutions: dict[str, Solution]
    scores: dict[str, Scores]
    plain: Sequence[str] = ()
    missed: Sequence[str] = ()


@dataclass(frozen=True)
class Panel:
    """Labelled curves, each a pair of x and y values; `stems` draws the first as a signal.

    The y axis is logarithmic unless it is `linear`.
    """

    title: str
    xlabel: str
    ylabel: str
    curves: dict[str, tuple[Sequence[float], Sequence[float]]]
    stems: bool = False
    linear: bool = False


class Spread(NamedTuple):
    """A mean, and the sample's standard deviation if it has more than one value."""

    mean: float
    deviation: float | None


@dataclass(frozen=True)
class Summary:
    """One method under one degradation, over so many `runs`.

    So many `missed` the tolerance, or diverged. The `setting` is a kernel, or a kind of signal.
    """

    setting: str
    noise: float
    method: str
    runs: int
    values: dict[str, Spread]
    missed: int = 0


class Case(NamedTuple):
    """One input. The `setting` is a kernel, or a kind of signal, which has no `image`."""

    image: str
    setting: str
    noise: float
    seed: int


@dataclass(frozen=True)
class Run:
    """One method on one input, without the images. `values` are its scores, then its `EFFORTS`."""

    case: Case
    method: str
    stop_reason: str
    values: dict[str, float]
    history: History = field(default_factory=History)
    is_plain: bool = False
    has_missed: bool = False

    @classmethod
    def of(
        cls,
        case: Case,
        method: str,
        solution: Solution,
        scores: dict[str, float],
        is_plain: bool,
        has_missed: bool,
    ) -> Self:
        """A run that diverges has missed, whatever the tolerance."""
        efforts = solution.iterations, solution.history.calls[-1], solution.seconds
        values, reason = scores | dict(zip(EFFORTS, efforts, strict=True)), solution.stop_reason
        has_missed |= reason == "diverged"
        return cls(case, method, reason, values, solution.history, is_plain, has_missed)

    @classmethod
    def all_of(cls, comparison: Comparison, case: Case) -> list[Self]:
        """One for each method."""
        plain, missed = comparison.plain, comparison.missed
        return [
            cls.of(case, name, each, asdict(comparison.scores[name]), name in plain, name in missed)
            for name, each in comparison.solutions.items()
        ]

    @classmethod
    def of_degraded(cls, comparison: Comparison, case: Case) -> Self:
        """The input, as a method that does nothing."""
        values = asdict(comparison.degraded_scores) | dict.fromkeys(EFFORTS, 0)
        return cls(case, DEGRADED, "", values)


@dataclass(frozen=True)
class Difference:
    """A method's `quantity` less a baseline's, over so many `pairs` of runs on the same input."""

    setting: str
    noise: float
    method: str
    baseline: str
    quantity: str
    pairs: int
    mean: float
    deviation: float | None
    standard_error: float | None
    wins: int
