"""Find the stars or beads of an image or a volume, and measure their places and widths."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Values = NDArray[Any]

_DETECTION, _BRIGHT = (
    6.0,
    25.0,
)  # Deviations of the smoothed image: of any peak, and of a useful one.
_MOST_PEAKS, MOST_MEASURED = 1500, 150
_LONGEST = 40  # Pixels from a peak, within which a point source falls to half.
_FINE = 0.01  # Pixels, to which a width is measured.
_NARROWEST = 1.3  # A narrower peak is a hot pixel or a cosmic ray.
_WIDTH_PER_SIGMA = 2.355
_STANDS_OUT = 3.0  # Deviations, beyond which detail is not noise.
_LEAST_SKEW = 3.0  # Of the energy above zero over that below, in a field of points.
_ALIKE = 0.13  # In log width, between sources that are all points.
_WINDOW = 0.6  # The centroid's Gaussian window, over the full width at half maximum.


@dataclass(frozen=True, eq=False)
class Peak:
    """A place and a full width at half maximum along each axis, in pixels; and a height.

    The widths are NaN if it was not measured, or does not fall to half on every side.
    """

    place: Values
    widths: Values
    height: float
    is_bright: bool

    @property
    def pixel(self) -> tuple[int, ...]:
        """The nearest to its place."""
        return tuple(self.place.round().astype(int))


def find_peaks(light: Values, variance: Values, scale: float) -> list[Peak]:
    """The significant maxima of an image without its background, the highest first.

    It is smoothed by a Gaussian of `scale` pixels, and by one of a plane in depth.
    """
    scales = np.array([1.0, scale, scale][-light.ndim :])
    smooth = ndimage.gaussian_filter(light, scales)
    noise = np.sqrt(
        ndimage.gaussian_filter(variance, scales) / np.prod(2 * math.sqrt(math.pi) * scales)
    )
    is_peak = (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > _DETECTION * noise)
    # A flat top is one peak, and not one for each of its pixels.
    labels, count = ndimage.label(is_peak)
    pixels = np.argwhere(is_peak)[np.unique(labels[is_peak], return_index=True)[1]][:count]
    peaks: list[Peak] = []
    for pixel in pixels[np.argsort(-smooth[*pixels.T])[:_MOST_PEAKS]]:
        height, unknown = float(smooth[*pixel]), np.full(light.ndim, np.nan)
        peak = Peak(pixel.astype(float), unknown, height, bool(height > _BRIGHT * noise[*pixel]))
        if peak.is_bright and len(peaks) < MOST_MEASURED:
            peak = replace(peak, widths=_unsmoothed(half_widths(smooth, tuple(pixel)), scales))
        peaks.append(peak)
    return peaks


def has_peaks_only(light: Values, variance: Values, width: float) -> bool:
    """Whether its detail, at the scale of a PSF of this `width`, stands above its surroundings.

    Of a difference of Gaussians, points put most of the energy above zero, and edges half.
    """
    scale, axes = max(1.0, width / _WIDTH_PER_SIGMA), (-2, -1)
    narrow, wide = (ndimage.gaussian_filter(light, n * scale, axes=axes) for n in (1, 2))
    noise = np.sqrt(ndimage.gaussian_filter(variance, scale, axes=axes) / (4 * math.pi)) / scale
    detail = (narrow - wide) * (np.abs(narrow - wide) > _STANDS_OUT * noise)
    above, below = (
        np.square(part, dtype=float).sum() for part in (detail.clip(0), detail.clip(None, 0))
    )
    return bool(above > _LEAST_SKEW * below)


def alike_points(peaks: list[Peak]) -> list[Peak]:
    """The narrowest large group of one width: galaxies, clumps and blends are wider and vary."""
    measured = [peak for peak in peaks if peak.widths[-2:].min() > _NARROWEST]
    measured = [peak for peak in measured if np.isfinite(peak.widths).all()]
    if not measured:
        return []
    logs = np.log([peak.widths for peak in measured])
    is_alike = np.abs(logs[:, None] - logs).max(2) < _ALIKE
    sizes = is_alike.sum(1)
    narrowest = np.where(2 * sizes > sizes.max(), logs.sum(1), np.inf).argmin()
    middle = np.median(logs[is_alike[narrowest]], 0)
    return [
        peak for peak, x in zip(measured, logs, strict=True) if np.abs(x - middle).max() < _ALIKE
    ]


def half_widths(values: Values, pixel: tuple[int, ...]) -> Values:
    """The full width at half maximum along each axis, through a peak at `pixel`."""
    widths, half = np.zeros(values.ndim), values[pixel] / 2
    for axis, place in enumerate(pixel):
        line = np.moveaxis(values, axis, -1)[pixel[:axis] + pixel[axis + 1 :]]
        for side in (line[place:][:_LONGEST], line[place::-1][:_LONGEST]):
            places = np.arange(0, len(side) - 1, _FINE)
            is_below = ndimage.map_coordinates(side, places[None], mode="mirror") < half
            widths[axis] += places[is_below.argmax()] if is_below.any() else np.nan
    return widths


def centroid(values: Values, start: Values, widths: Values) -> Values:
    """The place on which a Gaussian window balances, as in SExtractor's windowed positions."""
    place, spreads = start.copy(), _WINDOW * widths
    box = tuple(
        slice(max(0, math.floor(x - 4 * s)), math.ceil(x + 4 * s) + 1)
        for x, s in zip(start, spreads, strict=True)
    )
    near = values[box]
    axes = np.ix_(*(part.start + np.arange(n) for part, n in zip(box, near.shape, strict=True)))
    for _ in range(30):
        squares = sum(((x - p) / s) ** 2 for x, p, s in zip(axes, place, spreads, strict=True))
        weighted = near * np.exp(-squares / 2)
        if not (total := weighted.sum()) > 0:
            break
        former, place = place, np.array([(weighted * x).sum() / total for x in axes])
        if np.abs(place - former).max() < 1e-4:
            break
    return place if np.abs(place - start).max() < widths.max() else start


def shifted(values: Values, offset: Values) -> Values:
    """Moved by up to a pixel or so, by quintic splines, which do not widen a well-sampled star."""
    if values.ndim < 3:
        return np.asarray(ndimage.shift(values, offset, order=5, mode="nearest"))
    moved = values
    for side, step in zip(values.shape, offset, strict=True):  # 18 taps a voxel, in place of 216.
        moved = np.tensordot(moved, shifted(np.eye(side), np.array([0, step])), (0, 0))
    return moved.astype(values.dtype)


def _unsmoothed(widths: Values, scales: Values) -> Values:
    """Less the width of the detection filter."""
    return np.asarray(np.sqrt((widths**2 - 8 * math.log(2) * scales**2).clip(0)))
