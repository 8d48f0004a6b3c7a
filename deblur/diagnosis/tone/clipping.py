"""The levels at which an image was cut off, wherever in its range they lie."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.tone.levels import Levels
from deblur.formation.raster import Raster

_BINS_PER_SPAN, _BINS = 300, 32  # Only the end of the histogram is counted.
_PLATEAU = 8  # The fewest samples at one level that mean anything.
# How far a plateau's count stands above those further in, and above its two neighbours' together.
_TOWERING, _NARROW = 3.0, 1.5
_RIPPLE = 0.01  # JPEG and resizing ripple around white, so pixels just below were clipped too.


@dataclass(frozen=True, eq=False)
class Clipping:
    """For each channel, the normalised level from which it is cut off; infinite if it is not."""

    black: Tensor
    white: Tensor

    @classmethod
    def of(cls, raster: Raster, levels: Levels, ignored: Bitmap) -> Self:
        """Look for a plateau at each end of the histogram."""
        width = levels.span / _BINS_PER_SPAN
        if levels.quantum:
            width = levels.quantum * (width / levels.quantum).round().clamp_min(1)
        counts = torch.zeros(2, len(width), _BINS, device="cpu")
        for window in raster.bands():
            band = raster.read(window)
            unused = torch.from_numpy(ignored.read(window)).to(band.device) if ignored else None
            for end, depth in enumerate(
                (band - levels.least.to(band), levels.peak.to(band) - band)
            ):
                depth = depth.div_(width.to(band)).add_(0.49).clamp_(0, _BINS).byte()
                depth = depth if unused is None else depth.masked_fill_(unused, _BINS)
                for channel, bins in enumerate(depth):
                    counts[end, channel] += bins.flatten().bincount(minlength=_BINS)[:_BINS].cpu()
        white_levels = [_is_white_level(float(peak) * raster.full_scale) for peak in levels.peak]
        low = [_plateau(each, False) for each in counts[0]]
        high = [_plateau(*pair) for pair in zip(counts[1], white_levels, strict=True)]
        black, white = (width * width.new_tensor(each)[:, None, None] for each in (low, high))
        return cls(
            levels.normalised(levels.least + black + width / 4),
            levels.normalised(levels.peak - white) - _RIPPLE,
        )

    @classmethod
    def none(cls) -> Self:
        """Of an image whose samples are all believed."""
        infinite = torch.full((1, 1, 1), math.inf, device="cpu")
        return cls(-infinite, infinite)

    def darker(self, image: Tensor) -> Tensor | None:
        """Which pixels of a normalised window were darker than recorded, or None if none can be."""
        return image <= self.black.to(image) if self.black.isfinite().any() else None

    def brighter(self, image: Tensor) -> Tensor | None:
        """Likewise, those that were brighter."""
        return image >= self.white.to(image) if self.white.isfinite().any() else None


def _plateau(counts: Tensor, range_ends_here: bool) -> float:
    """How many bins from the end a plateau lies, or −inf. Ripples may reach beyond it."""
    if range_ends_here and counts[0] >= _PLATEAU and counts[0] > counts[1]:
        return 0
    for place in sorted({0, int(counts[:-8].argmax())}):
        count, inner = counts[place], counts[place + 2 : place + 8].mean()
        beside = counts[max(0, place - 1) : place + 2].sum() - count
        alone = count > _NARROW * beside and count > counts[:place].sum()
        if count >= _PLATEAU and count > _TOWERING * inner and alone:
            return place
    return -math.inf


def _is_white_level(sample: float) -> bool:
    """Whether a range could end here: at 1.0, 255, 4095 and the like, or a little below."""
    return (0.5 < sample <= 1 or sample > 200) and -math.log2(sample) % 1 < 0.02
