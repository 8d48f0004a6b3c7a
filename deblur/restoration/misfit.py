"""The check on a measurement: blur the result again, and compare that with the counts.

With b the counts, m the blurred result plus the background s, all in photons: Pearson's reduced
χ² is the mean of (b − m)²/m, and the flux kept is Σ(m − s)/Σ(b − s) over the pixels with signal.
"""

import math
from collections import Counter
from dataclasses import dataclass

import torch
from torch import Tensor

from deblur.diagnosis.observation import Sample
from deblur.formation.neighbourhoods import box_sum
from deblur.formation.raster import Window
from deblur.ground.notices import Kind, Notice

_LEAST_VARIANCE = 0.25  # In photons; one stray count must not be divided by nothing.
_SIGNAL, _AROUND = 4.0, 5  # Deviations above the background, in the mean of a square of this side.
# A star between two pixels has no exact image on their grid, so this share of its light may misfit.
_MODEL_ERROR = 0.06
_MOST_CHI_SQUARED, _LEAST_CHI_SQUARED = 2.0, 0.3
_MOST_FLUX_ERROR, _SIGNIFICANT = 0.03, 4.0  # A share, and deviations.
_RESIDUAL_SIDE = 1024


@dataclass(frozen=True, eq=False)
class Fit:
    """How well a result explains the counts.

    Attributes
    ----------
    residual
        (b − m)/√m in a plan view of at most about a thousand pixels a side. Each pixel is the sum
        of those that it stands for, over the root of their number, so its noise is still 1.
    """

    chi_squared: float
    flux_kept: float
    residual: Tensor
    warnings: list[Notice]

    def __str__(self) -> str:
        return f"reduced chi-squared {self.chi_squared:.2f}; {self.flux_kept:.1%} of the flux kept"


class Misfit:
    """Sums over the tiles of a region."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._step, self._sums = math.ceil(max(shape) / _RESIDUAL_SIDE), Counter[str]()
        cells = [math.ceil(length / self._step) for length in shape]
        self._residual, self._terms = torch.zeros(2, *cells, device="cpu")

    def add(self, place: Window, sample: Sample, light: Tensor) -> None:
        """`light` is the blurred result of the tile at `place`, without the background."""
        assert sample.sky is not None
        known, excess = ~sample.unreliable, sample.image - sample.sky
        error, light = (excess - light) * known, light.clamp_min(0)
        variance = (light + sample.sky).clamp_min(_LEAST_VARIANCE)
        faintest = _SIGNAL * sample.sky.clamp_min(_LEAST_VARIANCE).sqrt() / _AROUND
        is_lit = known & ((_mean_around(excess) > faintest) | (light > _AROUND * faintest))
        tolerant = error.square() / (variance + (_MODEL_ERROR * light).square())
        normalised = error / variance.sqrt()
        parts = {
            "pixels": known,
            "squares": normalised.square(),
            "expected": known * (light + sample.sky) / variance,
            "tolerant": tolerant,
            "lit": is_lit,
            "tolerant lit": tolerant * is_lit,
            "counted": excess * is_lit,
            "lost": error * is_lit,
            "variance": variance * is_lit,
        }
        self._sums.update({name: float(values.sum()) for name, values in parts.items()})
        rows, columns = (torch.tensor(axis, device="cpu") // self._step for axis in place)
        for total, values in ((self._residual, normalised), (self._terms, known)):
            plan = values.sum(0).float().cpu()
            total.index_put_((rows[:, None], columns), plan, accumulate=True)

    def fit(self, pixel_share: float, is_noise_given: bool) -> Fit:
        """Too small a χ² says something only of a noise that was not itself fitted."""
        sums = Counter(self._sums)
        sums["expected"] *= pixel_share  # type: ignore[assignment]
        chi_squared = sums["squares"] / sums["expected"] if sums["expected"] else 0.0
        kept = 1 - sums["lost"] / sums["counted"] if sums["counted"] > 0 else 1.0
        at_sources, warnings = sums["tolerant lit"] / max(1, sums["lit"]), []
        is_poor = sums["tolerant"] > _limit(sums["pixels"])
        if is_poor or sums["tolerant lit"] > _limit(sums["lit"]):
            warnings.append(Notice(Kind.POOR_FIT, whole=chi_squared, sources=at_sources))
        elif (
            is_noise_given
            and sums["squares"] < _LEAST_CHI_SQUARED * sums["expected"] - _SIGNIFICANT**2
        ):
            warnings.append(Notice(Kind.TOO_GOOD_FIT, whole=chi_squared))
        is_significant = abs(sums["lost"]) > _SIGNIFICANT * math.sqrt(sums["variance"])
        if is_significant and abs(kept - 1) > _MOST_FLUX_ERROR:
            warnings.append(Notice(Kind.FLUX_NOT_KEPT, kept=kept))
        return Fit(chi_squared, kept, self._residual / self._terms.clamp_min(1).sqrt(), warnings)


def _limit(terms: float) -> float:
    """For a sum of so many squares, with room for its own scatter."""
    return _MOST_CHI_SQUARED * terms + _SIGNIFICANT * math.sqrt(2 * terms)


def _mean_around(planes: Tensor) -> Tensor:
    """Without the pixel itself, or its own noise would choose it."""
    return (box_sum(planes, _AROUND) - planes) / (_AROUND**2 - 1)
