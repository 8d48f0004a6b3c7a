"""The range of intensities that an image really uses, and whether its highlights are clipped."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from deblur.errors import InputError
from deblur.restoration.raster import Raster

# The noise, as a share of the span, over which the priors were fitted.
LEAST_NOISE, MOST_NOISE = 5e-4, 0.11
_SAMPLED_VALUES = 500_000
_BAND_VALUES = 4_000_000
_OUTLIERS = 0.001
# So many samples at the very peak mean that the sensor or the file ran out of range.
_PLATEAU = 8
# JPEG ripples around white, so pixels just below it were probably clipped too.
_NEAR_WHITE = 0.01
_DARK, _RIM = 0.45, 3


@dataclass(frozen=True)
class Levels:
    """Priors expect about [0, 1], and get ``(image − black) / span``.

    `clipped_from` is the intensity from which pixels count as clipped, if any do.
    """

    black: float
    span: float
    clipped_from: float | None

    @classmethod
    def of(cls, raster: Raster) -> Self:
        """Measure an image; `span` is 0 only if it is constant."""
        least, peak, at_peak = _extremes(raster)
        channels, height, width = raster.samples.shape
        stride = math.ceil(math.sqrt(channels * height * width / _SAMPLED_VALUES))
        values = raster.read((range(0, height, stride), range(0, width, stride))).flatten().cpu()
        rank = int(_OUTLIERS * len(values))
        black, white = (float(values.kthvalue(k).values) for k in (rank + 1, len(values) - rank))
        # A few stars on an empty sky are the picture, not outliers.
        span = white - black if white - black > 0.02 * (peak - least) else peak - least
        clipped = at_peak >= _PLATEAU and _is_white_level(peak * raster.full_scale)
        return cls(black, span, peak - _NEAR_WHITE * span if clipped else None)

    def clipped(self, image: Tensor) -> Tensor | None:
        """Which pixels of a window are clipped, or None if none is."""
        if self.clipped_from is None:
            return None
        mask = image >= self.clipped_from
        if not mask.any():
            return None
        # A fall from white to dark within two pixels means a light far brighter than white. Its
        # rim says more of the kernel's errors than of the scene, so it is not trusted either.
        glaring = mask & _dilated(image < _DARK * self.clipped_from, 2)
        return mask | _dilated(glaring, _RIM)


def _dilated(mask: Tensor, reach: int) -> Tensor:
    for dim in (-2, -1):
        padded = pad(mask, (0, 0, reach, reach) if dim == -2 else (reach, reach))
        for shift in range(2 * reach + 1):
            mask = mask | padded.narrow(dim, shift, mask.shape[dim])
    return mask


def _is_white_level(sample: float) -> bool:
    """Whether a range could end here: at 1.0, 255, 4095 and the like, or a little below."""
    return sample > 0.5 and -math.log2(sample) % 1 < 0.02


def _extremes(raster: Raster) -> tuple[float, float, int]:
    """The least and greatest sample, and how often the greatest occurs, read band by band."""
    rows, columns = raster.whole
    height = max(1, _BAND_VALUES // (len(raster.samples) * len(columns)))
    least, peak, at_peak = math.inf, -math.inf, 0
    for top in rows[::height]:
        band = raster.read((rows[top : top + height], columns))
        low, high = map(float, torch.aminmax(band))
        if not math.isfinite(high - low):
            raise InputError("the image holds NaN or infinite values; replace them with numbers")
        if high >= peak:
            at_peak = (at_peak if high == peak else 0) + int((band == high).count_nonzero())
        least, peak = min(least, low), max(peak, high)
    return least, peak, at_peak
