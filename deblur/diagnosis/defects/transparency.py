"""Transparent pixels, whose colour is whatever a program left there.

An array does not say which channel is alpha. A second or fourth one that is nearly all 0 or full
scale is alpha if the picture ends where it does, and may as well be labels if the picture goes on.
"""

from typing import Any

from numpy.typing import NDArray
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap
from deblur.formation.raster import Raster

_SURVEY_PIXELS, _SURVEY_LINES = 100_000, 150
_TWO_VALUED = 0.9  # The share of samples that is exactly clear or opaque; no picture has so much.
_LEAST_OPAQUE = 0.05
_BLANK = 0.9  # The share of clear pixels that equal their neighbours, where nothing lies beneath.
_STEP = 2.5  # A jump at the outline over that beside it, where a blurred picture was cut off.


def find_transparent(raster: Raster, alpha: NDArray[Any] | None) -> Bitmap:
    """From a file's `alpha`, or else from a last channel that is nearly binary."""
    pixels = Bitmap(raster.shape)
    if alpha is not None:
        if alpha.any():  # Some programs write zeros for an alpha that they do not use.
            pixels.add(raster.whole, alpha == 0)
    elif _ends_in_binary_channel(raster):
        for band in raster.bands():
            pixels.add(band, (raster.read(band)[-1] < 1).cpu().numpy())
    return pixels


def has_label_channel(raster: Raster) -> bool:
    """Whether the last channel is nearly binary, and the picture goes on beneath its zeros."""
    if not _ends_in_binary_channel(raster):
        return False
    rows, columns = raster.whole
    across = raster.read((rows[:: 1 + len(rows) // _SURVEY_LINES], columns))
    down = raster.read((rows, columns[:: 1 + len(columns) // _SURVEY_LINES])).mT
    verdicts = [_is_continuous(lines) for lines in (across, down)]
    return True in verdicts and False not in verdicts


def _ends_in_binary_channel(raster: Raster) -> bool:
    if len(raster.samples) not in (2, 4):
        return False
    last = raster.read(raster.survey(_SURVEY_PIXELS))[-1]
    clear, opaque = (float((last == value).float().mean()) for value in (0, 1))
    return opaque > _LEAST_OPAQUE and clear + opaque > _TWO_VALUED


def _is_continuous(lines: Tensor) -> bool | None:
    """Along ``(C, N, length)`` lines; None if they cross no outline."""
    jumps, clear = lines[:-1].diff().abs().sum(0), lines[-1] == 0
    is_hidden, outline = clear[:, 1:] & clear[:, :-1], clear[:, 1:] != clear[:, :-1]
    beside = (outline.roll(1, 1) | outline.roll(-1, 1)) & ~outline & ~is_hidden
    if not beside.any():
        return None
    is_blank = (jumps[is_hidden] == 0).float().mean() > _BLANK
    return bool(not is_blank and jumps[outline].mean() <= _STEP * jumps[beside].mean())
