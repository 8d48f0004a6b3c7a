"""What experiments hand to files and figures: plain values, not yet written or drawn."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple, Self

from skimage.metrics import structural_similarity
from torch import Tensor

from deblur import metrics
from deblur.operators.fourier import plane_shape
from deblur.solvers.solution import Solution

QUANTITIES = ("snr", "psnr", "ssim", "iterations", "calls", "seconds")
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
    """A sharp image, its degraded copy, and each method's solution and scores by label."""

    sharp: Tensor
    degraded: Tensor
    degraded_scores: Scores
    solutions: dict[str, Solution]
    scores: dict[str, Scores]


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
    """One method under one degradation, over so many `runs`."""

    kernel: str
    noise: float
    method: str
    runs: int
    values: dict[str, Spread]


@dataclass(frozen=True)
class Run:
    """One method on one degraded image, without the images."""

    image: str
    kernel: str
    noise: float
    seed: int
    method: str
    stop_reason: str
    values: dict[str, float]
    snr: list[float]
    calls: list[int]
    seconds: list[float]

    @classmethod
    def all_of(cls, comparison: Comparison, case: tuple[str, str, float, int]) -> list[Self]:
        """`case` is the image, the kernel, the noise and the seed."""
        runs = []
        for name, solution in comparison.solutions.items():
            scores, history = comparison.scores[name], solution.history
            values = scores.snr, scores.psnr, scores.ssim
            effort = solution.iterations, history.calls[-1], solution.seconds
            named = dict(zip(QUANTITIES, values + effort, strict=True))
            runs.append(
                cls(
                    *case,
                    name,
                    solution.stop_reason,
                    named,
                    history.snr,
                    history.calls,
                    history.seconds,
                )
            )
        return runs

    @classmethod
    def of_degraded(cls, comparison: Comparison, case: tuple[str, str, float, int]) -> Self:
        """The input, as a method that does nothing."""
        scores = comparison.degraded_scores
        named = dict(zip(QUANTITIES, (*astuple(scores), 0, 0, 0.0), strict=True))
        return cls(*case, "degraded", "", named, [scores.snr], [0], [0.0])


@dataclass(frozen=True)
class Difference:
    """A method's `quantity` less a baseline's, over so many `pairs` of runs on the same input."""

    kernel: str
    noise: float
    method: str
    baseline: str
    quantity: str
    pairs: int
    mean: float
    deviation: float | None
    standard_error: float | None
    wins: int
