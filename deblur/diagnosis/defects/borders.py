"""Constant borders of any shape: letterboxes, frames, field stops, a rotated image's corners.

A constant region at the image's edge is a border if its outline is an unblurred step edge.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap, Mask
from deblur.diagnosis.tone.levels import Levels
from deblur.formation.raster import Raster

Distances = NDArray[np.uint16]
"""Each pixel's distance from the border's colour, in 1/`_PARTS` of the span."""

_PARTS = 10_000
_SMALLEST_IMAGE = 24
_FLAT_SHARE = 0.1  # Of one side of the image.
# The least step is so many deviations of the noise, within these shares of the span.
_ABOVE_NOISE, _LEAST_STEPS = 6.0, (0.003, 0.04)
_TYPICAL_STEP = 2.5  # The median step along the outline, in least steps.
_ABRUPT = 0.75  # The share of a step's rise over four pixels that it makes in two.
# The share of the outline that must rise at all, and of that, the share that must be abrupt.
_RISING_SHARE, _ABRUPT_SHARE = 0.4, 0.7
_RINGING, _RIPPLE = 20, 0.25  # JPEG's ringing in a border: pixels, and share of the step.
_SMALL_PIECE = 0.1  # Of the largest connected component; a smaller one is a caption in the border.
_LEAST_PICTURE = 0.1  # Of the image's area.
_PROBES = 2000  # Pixels sampled along the outline.


def find_borders(raster: Raster, levels: Levels) -> Bitmap:
    """The pixels of the image's borders."""
    borders = Bitmap(raster.shape)
    if min(raster.shape) < _SMALLEST_IMAGE:
        return borders
    steps = (_ABOVE_NOISE * levels.grain / levels.span).clamp(*_LEAST_STEPS)
    least = _PARTS * float(steps.maximum(_ABOVE_NOISE * levels.quantum / levels.span).max())
    for colour in _flat_colours(raster):
        bands = (((raster.read(band) - colour) / levels.span.to(colour)) for band in raster.bands())
        distances = np.concatenate([_as_distances(band) for band in bands])
        flat = _reaching_the_edge(distances == 0)
        border = _if_abrupt(flat, distances, least)
        if border is None and levels.is_eight_bit:
            ripples = distances < _RIPPLE * ndimage.maximum_filter(distances, _RINGING).clip(least)
            dilated = ndimage.binary_dilation(flat, iterations=_RINGING, mask=ripples)
            border = _if_abrupt(dilated, distances, least)
        if border is not None:
            borders.add(raster.whole, border)
    return borders


def _flat_colours(raster: Raster) -> list[Tensor]:
    """Colours that fill much of a side. Noise leaves no run of equal pixels, as a border has."""
    colours: list[Tensor] = []
    rows, columns = raster.whole
    for window in (
        (rows[:1], columns),
        (rows[-1:], columns),
        (rows, columns[:1]),
        (rows, columns[-1:]),
    ):
        side = raster.read(window).flatten(1)
        pixels = side.cpu().numpy()
        values, counts = np.unique(
            pixels[:, 1:][:, (np.diff(pixels) == 0).all(0)], axis=1, return_counts=True
        )
        if counts.max(initial=0) >= _FLAT_SHARE * side.shape[1]:
            colour = side.new_tensor(values[:, counts.argmax(), None, None])
            if not any(colour.equal(known) for known in colours):
                colours.append(colour)
    return colours


def _as_distances(difference: Tensor) -> Distances:
    parts = (difference.abs().amax(0) * _PARTS).ceil().clamp_max(2**16 - 1)
    return parts.cpu().numpy().astype(np.uint16)


def _reaching_the_edge(mask: Mask) -> Mask:
    """The connected components that touch the image's edge over more than a few pixels."""
    labels, count = ndimage.label(mask)
    edge = np.concatenate((labels[0], labels[-1], labels[:, 0], labels[:, -1]))
    reaching = np.bincount(edge, minlength=count + 1) >= _SMALLEST_IMAGE // 2
    reaching[0] = False
    return np.asarray(reaching[labels])


def _if_abrupt(flat: Mask, distances: Distances, least: float) -> Mask | None:
    """`flat`, with its captions and any blended rim, if the picture meets it in a step."""
    labels, count = ndimage.label(~flat)
    areas = np.bincount(labels[::2, ::2].ravel(), minlength=count + 1)
    areas[0] = 0
    if 4 * areas.max() < _LEAST_PICTURE * flat.size:
        return None
    border: Mask = (areas < _SMALL_PIECE * areas.max())[labels]
    rim = ndimage.maximum_filter(border, 3) & ~border
    places = np.argwhere(rim)
    places = places[:: 1 + len(places) // _PROBES]
    first, near, far = (_highest_within(reach, places, distances) for reach in (0, 1, 3))
    rising = far > least
    # The blocks of a coarse JPEG are flat too, and meet in low steps.
    if (
        not rising.any()
        or rising.mean() < _RISING_SHARE
        or np.median(far[rising]) < _TYPICAL_STEP * least
    ):
        return None
    if np.mean(near[rising] > _ABRUPT * far[rising]) < _ABRUPT_SHARE:
        return None
    blended = np.mean(first[rising] < _ABRUPT * near[rising]) > 1 - _ABRUPT_SHARE
    return border | rim if blended else border


def _highest_within(reach: int, places: NDArray[np.int_], distances: Distances) -> Distances:
    offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    around = (places[:, None] + offsets).clip(0, np.subtract(distances.shape, 1))
    return np.asarray(distances[around[..., 0], around[..., 1]].max(1, initial=0))
