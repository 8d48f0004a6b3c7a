"""A sensor's stuck rows and columns: one value all along, where their neighbours vary."""

import numpy as np
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.tone.levels import Levels
from deblur.formation.raster import Raster

_SMALLEST_IMAGE, _PROBES = 24, 48
_LEAST_CONTRAST = 0.04  # Against both neighbours, as a share of the span.
_STUCK, _VARYING = 0.9, 0.6  # The shares of a line, and of its neighbours, that hold one value.


def find_stuck_lines(raster: Raster, levels: Levels, ignored: Bitmap) -> Bitmap:
    """Lines one or two pixels wide."""
    pixels, (rows, columns) = Bitmap(raster.shape), raster.whole
    if min(raster.shape) < _SMALLEST_IMAGE:
        return pixels
    few_rows, few_columns = (axis[:: max(1, len(axis) // _PROBES)] for axis in raster.whole)
    lines = [
        *((rows, columns[n : n + 1]) for n in _stuck(raster.read((few_rows, columns)), levels)),
        *((rows[n : n + 1], columns) for n in _stuck(raster.read((rows, few_columns)).mT, levels)),
    ]
    for line in lines:
        pixels.add(line, ~ignored.read(line))
    return pixels


def _stuck(image: Tensor, levels: Levels) -> list[int]:
    """The stuck columns of a few rows."""
    values = levels.normalised(image).cpu().numpy()
    constancy = (np.diff(values, axis=1) == 0).mean(1).min(0)
    found: list[int] = []
    starts = np.flatnonzero((constancy[1:] > _STUCK) & (constancy[:-1] < _VARYING)) + 1
    for first in starts.tolist():
        for after in range(first + 1, min(first + 3, len(constancy))):
            gaps = np.abs(values[..., [first - 1, after]] - values[..., [first]]).max(0).min(1)
            if constancy[after] < _VARYING and np.median(gaps) > _LEAST_CONTRAST:
                found += range(first, after)
            if constancy[after] <= _STUCK:
                break
    return found
