"""Gain and offset from the photon transfer curve: variance = gain · (mean − offset)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from deblur.diagnosis.bitmap import Bitmap
from deblur.raster import Raster

Values = NDArray[np.float64]

_PATCH, _NEIGHBOURS = 192, 7  # Sides in pixels: of a patch, and of a local mean.
_PATCHES_PER_SIDE, _PLANES, _BINS = 3, 12, 24
_BRIGHTEST = 0.97  # The quantile above which scene detail would be taken for noise.
_SIGNIFICANCE = 4.0  # Standard errors by which an offset must differ from zero.
_TOLERANCE = 0.12  # Relative: a gain this near 1 is 1, and an intercept this small is 0.


@dataclass(frozen=True)
class PhotonTransfer:
    """A sample is ``offset + gain · photons``, in its own units.

    The offset is where the noise would vanish. A read noise of r photons counts as r² more of them
    (the shifted Poisson model of Snyder et al., 1995), and so puts it below the camera's bias.
    """

    gain: float
    offset: float

    @classmethod
    def of(
        cls,
        raster: Raster,
        masked: Bitmap,
        gain: float | None,
        read_noise: float | None,
        noise: float | None,
        background: float,
    ) -> Self:
        """Whatever is None is estimated. `noise` is that of the darkest parts.

        `background` is the least that is given, or infinite.
        """
        patches, extra = _patches(raster, masked), (read_noise or 0) ** 2
        means, variances, counts = _by_brightness(patches)
        dark, peak = float(means[0]), float(np.nanmax(patches, initial=means[-1]))
        if noise is not None:
            variances = np.full_like(means, noise**2)
        least = max(variances[0] / max(peak - dark, 1e-30), 1e-6 * max(abs(peak), 1e-24))
        slope, offset = _fit_line(means, variances, counts, gain, extra)
        if slope < least and gain is None:  # Constant variance, as on a very bright sky.
            slope, offset = least, dark - variances.mean() / least
        is_whole = bool((np.nan_to_num(patches) % 1 == 0).all())
        if gain is None and is_whole and abs(slope - 1) < _TOLERANCE:
            slope, offset = _fit_line(means, variances, counts, 1.0, extra)
        floor = background if math.isfinite(background) else dark
        return cls(slope, min(offset, dark, floor - slope * extra))


def _patches(raster: Raster, masked: Bitmap) -> Values:
    """``(N, H, W)`` from all over the image, with NaN for gaps."""
    planes = np.unique(
        np.linspace(0, len(raster.samples) - 1, _PLANES).round().astype(int)
    ).tolist()
    found = []
    for window in raster.patches(_PATCH, _PATCHES_PER_SIDE):
        values, gaps = raster.read(window)[planes].cpu().double(), raster.gaps(window)
        values.numpy()[:, masked.read(window)] = math.nan
        found.append(
            (values if gaps is None else values.masked_fill(gaps[planes], math.nan)).numpy()
        )
    samples: Values = np.concatenate(found) * raster.full_scale
    return samples.round() if raster.is_integer else samples


def _by_brightness(patches: Values) -> tuple[Values, Values, Values]:
    """The mean, the variance of the finest detail, and the count, in bins from dark to bright."""
    if min(patches.shape[1:]) < _NEIGHBOURS:
        patches = np.resize(
            patches, (1, _NEIGHBOURS, max(_NEIGHBOURS, patches.size // _NEIGHBOURS))
        )
    detail = np.diff(np.diff(patches, 2, 1), 2, 2) ** 2 / 36
    near = ndimage.correlate(patches, np.outer([1, 4, 1], [1, 4, 1])[None] / 36)[:, 1:-1, 1:-1]
    around = ndimage.uniform_filter(np.nan_to_num(patches), _NEIGHBOURS, axes=(1, 2))[:, 1:-1, 1:-1]
    known = np.isfinite(detail)
    order = around[known].argsort()[: math.ceil(_BRIGHTEST * known.sum())]
    if not len(order):
        return np.zeros(1), np.zeros(1), np.ones(1)
    bins = np.array_split(order, max(1, min(_BINS, len(order) // 200)))
    means, variances = (
        np.array([each[b].mean() for b in bins]) for each in (near[known], detail[known])
    )
    return means, variances, np.array([len(b) for b in bins], float)


def _fit_line(
    means: Values, variances: Values, counts: Values, slope: float | None, extra: float
) -> tuple[float, float]:
    """Weighted fit of variance = slope · (mean − offset), with no bias unless significant.

    The read noise is the variance of so many `extra` photons.
    """
    # Neighbouring details share their pixels, so about one in four is independent.
    weights = counts / 8 / np.maximum(variances, 1e-3 * variances.max() + 1e-30) ** 2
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
