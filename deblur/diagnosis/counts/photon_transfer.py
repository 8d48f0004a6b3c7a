"""Gain and offset from the photon transfer curve: variance = gain · (mean − offset)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.counts.correlation import BLOCK_DEPTH, DETAIL_ORDER, find_correlation
from deblur.formation.raster import Raster

Values = NDArray[np.float64]

_PATCH, _NEIGHBOURS = 192, 7  # Sides in pixels: of a patch, and of a local mean.
_PATCHES_PER_SIDE, _BINS, _LEAST_BIN = 3, 24, 200
_SOURCES = 0.03  # The brightest share, which is cut into ever smaller bins, to reach the stars.
_SHARED = 14  # Twice the details that stand for one independent one, as they share their pixels.
_STEEPER = 1.5  # Standard errors, by which the curve must steepen to be bent.
_LOWEST = 0.002  # The share of the samples that may lie below both zero and the offset.
_TINY = 1e-70  # Below the square of any physical unit's values.
_STRAY = 0.2  # Relative: how far the bins of photon noise typically lie from their line, at most.
_LEAST_RISE = 1.5  # Of the variance from dark to bright, for it to be seen to follow the light.
_SIGNIFICANCE = 4.0  # Standard errors by which an offset must differ from zero.
_TOLERANCE = 0.12  # Relative: a gain this near 1 is 1, and an intercept this small is 0.


@dataclass(frozen=True)
class PhotonTransfer:
    """A sample is ``offset + gain · photons``, in its own units.

    The offset is where the noise would vanish. A read noise of r photons counts as r² more of them
    (the shifted Poisson model of Snyder et al., 1995), and so puts it below the camera's bias.

    Attributes
    ----------
    pixel_share
        The share of that variance which one pixel shows; below 1, neighbours share their noise.
    is_photon_noise
        Whether the noise was seen to grow with the light, as that of counts does.
    """

    gain: float
    offset: float
    pixel_share: float = 1.0
    is_photon_noise: bool = False

    def of_samples(self, values: Tensor) -> Tensor:
        """In photons."""
        return (values - self.offset) / self.gain

    @classmethod
    def of(
        cls,
        raster: Raster,
        masked: Bitmap,
        kernel: Tensor,
        gain: float | None,
        read_noise: float | None,
        noise: float | None,
        background: float,
    ) -> Self:
        """Whatever is None is estimated. `noise` is that of the darkest parts.

        `background` is the least that is given, or infinite.
        """
        patches, extra = _patches(raster, masked), (read_noise or 0) ** 2
        correlation = find_correlation(patches, kernel)
        means, variances, counts = _by_brightness(patches.reshape(-1, *patches.shape[2:]))
        variances *= correlation.over_detail
        dark, peak = float(means[0]), float(np.nanmax(patches, initial=means[-1]))
        if noise is not None:
            variances = np.full_like(means, noise**2)
        least = max(variances[0] / max(peak - dark, _TINY), 1e-6 * max(abs(peak), 1e6 * _TINY))
        slope, offset = _fit_line(means, variances, counts, gain, extra)
        if slope < least and gain is None:  # Constant variance, as on a very bright sky.
            slope, offset = least, dark - variances.mean() / least
        is_whole = bool((np.nan_to_num(patches) % 1 == 0).all())
        if is_counted := gain is None and is_whole and abs(slope - 1) < _TOLERANCE:
            slope, offset = _fit_line(means, variances, counts, 1.0, extra)
        floor = background if math.isfinite(background) else dark
        line = slope * (means - offset)
        # An even background lies on any line, so it is the brighter bins that must bear it out.
        strays = (np.abs(variances - line) - _STRAY * line)[
            is_counted | (line > _LEAST_RISE * line[0])
        ]
        is_photon_noise = len(strays) > 1 and bool(np.median(strays) < 0)
        lowest = float(np.quantile(np.nan_to_num(patches), _LOWEST))
        offset = min(offset, dark, floor - slope * extra, lowest if lowest < 0 else math.inf)
        return cls(slope, offset, 1 / correlation.over_pixel, is_photon_noise)


def _patches(raster: Raster, masked: Bitmap) -> Values:
    """``(N, Z, H, W)`` from all over the image, with NaN for gaps: its first and middle planes."""
    depth = len(raster.samples)
    middle = max(BLOCK_DEPTH, (depth - BLOCK_DEPTH) // 2)
    planes = [n for n in range(depth) if n < BLOCK_DEPTH or 0 <= n - middle < BLOCK_DEPTH]
    found = []
    for window in raster.patches(_PATCH, _PATCHES_PER_SIDE):
        values, gaps = raster.read(window)[planes].cpu().double(), raster.gaps(window)
        values.numpy()[:, masked.read(window)] = math.nan
        found.append(
            (values if gaps is None else values.masked_fill(gaps[planes], math.nan)).numpy()
        )
    samples: Values = np.stack(found) * raster.full_scale
    return samples.round() if raster.is_integer else samples


def _by_brightness(patches: Values) -> tuple[Values, Values, Values]:
    """The mean, the variance of the finest detail, and the count, in bins from dark to bright."""
    if min(patches.shape[1:]) < _NEIGHBOURS:
        patches = np.resize(
            patches, (1, _NEIGHBOURS, max(_NEIGHBOURS, patches.size // _NEIGHBOURS))
        )
    order = DETAIL_ORDER
    reach = np.s_[:, order // 2 : -order // 2, order // 2 : -order // 2]
    squares = np.square([math.comb(order, n) for n in range(order + 1)])
    detail = np.diff(np.diff(patches, order, 1), order, 2) ** 2 / squares.sum() ** 2
    near = ndimage.correlate1d(patches, squares / squares.sum(), 1)
    near = ndimage.correlate1d(near, squares / squares.sum(), 2)[reach]
    around = ndimage.uniform_filter(np.nan_to_num(patches), _NEIGHBOURS, axes=(1, 2))[reach]
    known = np.isfinite(detail)
    if not known.any():
        return np.zeros(1), np.zeros(1), np.ones(1)
    near, detail, ranked = near[known], detail[known], around[known].argsort()
    common, bright = np.split(ranked, [math.ceil((1 - _SOURCES) * len(ranked))])
    bins = np.array_split(common, max(1, min(_BINS, len(common) // _LEAST_BIN)))
    while len(bright) > 2 * _LEAST_BIN:
        lower, bright = np.array_split(bright, 2)
        bins.append(lower)
    means, variances = (np.array([each[b].mean() for b in bins]) for each in (near, detail))
    counts = np.array([len(b) for b in bins], float)
    return _while_straight(means, variances, counts, len(common))


def _while_straight(
    means: Values, variances: Values, counts: Values, trusted: int
) -> tuple[Values, Values, Values]:
    """Without the bins of sources from where their own detail, which grows as the square, shows."""
    errors = variances * np.sqrt(_SHARED / counts)
    rises, runs = variances - variances[0], np.maximum(means - means[0], _TINY)
    steepest = np.minimum.accumulate((rises + _STEEPER * (errors + errors[0])) / runs)
    is_bent = (rises - _STEEPER * errors > steepest * runs) & (counts.cumsum() > trusted)
    kept = slice(int(is_bent.argmax()) if is_bent.any() else None)
    return means[kept], variances[kept], counts[kept]


def _fit_line(
    means: Values, variances: Values, counts: Values, slope: float | None, extra: float
) -> tuple[float, float]:
    """Weighted fit of variance = slope · (mean − offset), with no bias unless significant.

    The read noise is the variance of so many `extra` photons.
    """
    weights = counts / _SHARED / np.maximum(variances, 1e-3 * variances.max() + _TINY) ** 2
    # With no bias, variance = slope · mean + slope² · extra, in the weighted mean as well.
    a, b, c = (float(weights * means @ x) for x in (np.full_like(means, extra), means, variances))
    plain = slope or 2 * c / max(b + math.sqrt(max(0, b * b + 4 * a * c)), 1e-300)
    if slope is None and np.ptp(means) > 0:
        fitted, intercept = np.polyfit(means, variances, 1, w=np.sqrt(weights))
    else:
        fitted, intercept = plain, float(np.average(variances - plain * means, weights=weights))
    misfits = [
        weights @ (variances - a * means - b) ** 2
        for a, b in ((plain, plain**2 * extra), (fitted, intercept))
    ]
    is_significant = misfits[0] - misfits[1] > _SIGNIFICANCE**2 * max(1, misfits[1] / len(means))
    is_large = abs(intercept - plain**2 * extra) > _TOLERANCE * np.median(variances)
    if (is_significant and is_large) or plain <= 0:
        return float(fitted), float(-intercept / fitted) if fitted > 0 else 0.0
    return plain, 0.0 - plain * extra
