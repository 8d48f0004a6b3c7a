"""The constant padding that registering, deskewing or mosaicking leaves round a measurement.

It may differ from plane to plane, and is held as the span of each row that lies inside it.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from deblur.formation.raster import Raster

_LEAST_SHARE = 0.1  # Of the outermost samples, that have the padding's value.
_ROWS = 9  # So many rows in turn begin with that value, which noise alone would not do.
_NEAR, _FAR = 1, 5  # Pixels inside the padding, at which the step out of it is measured.
_ABRUPT = 0.6  # The share of that step that is made at once. Blurred light rises slowly.
_PROBES = 400


def find_padding(raster: Raster) -> NDArray[np.int_] | None:
    """As `Raster.spans`; None if there is no padding."""
    (rows, columns), width = raster.whole, raster.shape[1]
    if min(raster.shape) < 4 * _FAR:
        return None
    sides = (rows[:: len(rows) - 1], columns), (rows, columns[:: width - 1])
    outermost = np.concatenate([raster.read(side).cpu().numpy().ravel() for side in sides])
    values, counts = np.unique(outermost, return_counts=True)
    if counts.max() < _LEAST_SHARE * len(outermost):
        return None
    value, parts = float(values[counts.argmax()]), []
    for band in raster.bands():
        differs = (raster.read(band) != value).cpu().numpy()
        runs = np.stack([differs.argmax(2), differs[..., ::-1].argmax(2)], 2)
        parts.append(np.where(differs.any(2, keepdims=True), runs, width))
    runs = np.concatenate(parts, 1)
    runs = np.where(runs == width, width, ndimage.grey_opening(runs, (1, _ROWS, 1)))
    spans = np.stack([runs[..., 0], width - runs[..., 1]], 2)
    return spans if _is_abrupt(raster, spans, value * raster.full_scale) else None


def with_rim(spans: NDArray[np.int_]) -> NDArray[np.int_]:
    """Also without the pixels beside the padding, which interpolation has blended with it."""
    starts, stops, width = spans[..., 0], spans[..., 1], spans.max()
    starts = ndimage.maximum_filter1d(starts + (starts > 0), 3)
    return np.stack([starts, ndimage.minimum_filter1d(stops - (stops < width), 3)], 2)


def _is_abrupt(raster: Raster, spans: NDArray[np.int_], value: float) -> bool:
    (height, width), starts, stops = raster.shape, spans[..., 0], spans[..., 1]
    is_wide, probes = stops - starts > 2 * _FAR, []
    for is_padded, first, step in ((starts > 0, starts, 1), (stops < width, stops - 1, -1)):
        planes, rows = np.nonzero(is_wide & is_padded)
        probes += [(z, y, first[z, y], 0, step) for z, y in zip(planes, rows, strict=True)]
    for step in (1, -1):
        for z, y in np.argwhere(is_wide & ~np.roll(is_wide, step, 1)):
            if y != (0 if step > 0 else height - 1) and 0 <= y + step * _FAR < height:
                probes += [(z, y, x, step, 0) for x in range(*spans[z, y])]
    steps = [
        [abs(float(raster.samples[z, y + n * dy, x + n * dx]) - value) for n in (_NEAR, _FAR)]
        for z, y, x, dy, dx in probes[:: 1 + len(probes) // _PROBES]
    ]
    near, far = np.median(np.nan_to_num(steps), 0) if steps else (0, 0)
    return bool(near > _ABRUPT * far > 0)
