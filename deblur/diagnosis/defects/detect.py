"""All of an image's defects, found once and then judged against any kernel."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap, Mask
from deblur.diagnosis.defects.borders import find_borders
from deblur.diagnosis.defects.hot_pixels import HotPixels
from deblur.diagnosis.defects.lines import find_stuck_lines
from deblur.diagnosis.defects.stamps import Stamp, find_stamps, pixels_of
from deblur.diagnosis.defects.transparency import find_transparent
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.tone.clipping import Clipping
from deblur.diagnosis.tone.levels import Levels
from deblur.formation.raster import Raster
from deblur.ground.errors import InputError


@dataclass(frozen=True, eq=False)
class ConfirmedDefects:
    """The image less its defects, the pixels to leave as they are and to repair, and words."""

    observation: Observation
    untouched: Bitmap
    repaired: Bitmap
    remarks: list[str]


@dataclass(frozen=True, eq=False)
class Defects:
    """Stamps and specks are suspects only: a small kernel leaves text and stars as sharp."""

    raster: Raster
    levels: Levels
    masked: Bitmap
    borders: Bitmap
    stamps: list[Stamp]
    specks: HotPixels
    lines: Bitmap

    @classmethod
    def of(cls, raster: Raster, mask: Mask | None, alpha: NDArray[Any] | None) -> Self:
        """Examine an image, whose pixels are valid where `mask` is true."""
        masked = set_aside(raster, mask, alpha)
        for band in raster.bands():
            if (gaps := raster.gaps(band)) is not None:
                masked.add(band, gaps.any(0).numpy())
        levels = Levels.of(raster, masked)
        borders = find_borders(raster, levels)
        outside = masked | borders
        levels = Levels.of(raster, outside) if borders else levels
        lines = find_stuck_lines(raster, levels, outside)
        stamps = find_stamps(raster, levels, outside | lines)
        specks = HotPixels.of(raster, levels, outside | lines)
        return cls(raster, levels, masked, borders, stamps, specks, lines)

    @classmethod
    def none(cls, raster: Raster) -> Self:
        """For an image that is left as it is, whatever it has."""
        nothing, specks = (
            Bitmap(raster.shape),
            HotPixels(raster.shape, np.zeros((0, 2), int), np.zeros(0, "f4")),
        )
        return cls(raster, Levels.of(raster, nothing), nothing, nothing, [], specks, nothing)

    def under(self, kernel: Tensor | None) -> ConfirmedDefects:
        """Those that `kernel` cannot have blurred; with None, all the suspects."""
        raster = self.raster
        stamps = [stamp for stamp in self.stamps if kernel is None or stamp.escaped(kernel)]
        untouched = self.masked | self.borders | pixels_of(stamps, raster.shape)
        repaired, stuck = self.specks.under(kernel)
        repaired, stuck = repaired | self.lines, stuck + self.lines.count()
        ignored = untouched | repaired
        levels = Levels.of(raster, ignored) if stamps or repaired else self.levels
        clipping = Clipping.of(raster, levels, ignored)
        remarks = {
            "clipped highlights": bool(clipping.white.isfinite().any()),
            "clipped shadows": bool(clipping.black.isfinite().any()),
            "a border kept": bool(self.borders),
            f"{_counted(len(stamps), 'stamp')} kept": bool(stamps),
            f"{_counted(self.masked.count(), 'masked or transparent pixel')} kept": bool(
                self.masked
            ),
            f"{_counted(stuck, 'stuck pixel')} repaired": bool(stuck),
        }
        observation = Observation(raster, levels, clipping, ignored)
        return ConfirmedDefects(
            observation, untouched, repaired, [text for text, so in remarks.items() if so]
        )


def set_aside(
    raster: Raster, mask: Mask | None, alpha: NDArray[Any] | None, guessing: bool = True
) -> Bitmap:
    """The pixels where `mask` is false, or that are transparent; `guessing` looks for an alpha."""
    is_known = alpha is not None or guessing
    masked = find_transparent(raster, alpha) if is_known else Bitmap(raster.shape)
    if mask is not None:
        if mask.shape != raster.shape:
            sizes = ["{1}×{0}".format(*shape) for shape in (mask.shape, raster.shape)]
            raise InputError("the mask is {}, but the image is {}; match them".format(*sizes))
        masked.add(raster.whole, ~mask)
    return masked


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"
