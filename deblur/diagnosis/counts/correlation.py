"""Noise that neighbouring pixels share, as after registering, drizzling, deskewing or smoothing.

Resampling takes the noise out of the finest detail, where a gain is measured, and leaves it in the
PSF's passband, where it does the harm. So Welch's spectrum P of the dimmer blocks is read at the
lowest frequencies that the PSF leaves empty, and continued to zero as log P = a − Σ bᵢ·fᵢ².
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from deblur.feasibility.kernels import centred, half_maximum_width

Values = NDArray[np.float64]

DETAIL_ORDER = 4  # Of the difference, down and across, in which the finest detail is measured.
BLOCK_DEPTH = 8  # Planes.
_SIDES, _SIDE_PER_WIDTH = (16, 64), 4  # Of a block: in pixels, and in the PSF's half-height widths.
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 600
_LOWEST = 1.9, 2.9  # The ring of lowest frequencies that a block's slope leaves alone, in steps.
_SOURCE = 3.0  # A block with so many times the median power in that ring holds a source.
_MOST_SIGNAL = 0.07  # Of the power at a frequency that is taken for empty.
_INNER_SHARE, _FEWEST_FREQUENCIES = 0.35, 12  # Of the empty frequencies, for the fit.
_UNEVEN = 1.15  # The median power over the first decile's, beyond which noise is not white.
_WHITE = 1.3  # A spectrum that rises less than this is flat, as far as can be told.


class Correlation(NamedTuple):
    """The noise's power in the passband, over that of the finest detail and that of one pixel."""

    over_detail: float = 1.0
    over_pixel: float = 1.0


def find_correlation(patches: Values, kernel: Tensor) -> Correlation:
    """From ``(N, Z, H, W)`` with NaN in its gaps. Under a 2-D `kernel`, each plane stands alone."""
    kernel = kernel if kernel.ndim == 3 else kernel[None]
    width = half_maximum_width(kernel)
    side = int(min(np.clip(_SIDE_PER_WIDTH * width, *_SIDES), *patches.shape[2:]))
    shape = min(BLOCK_DEPTH, patches.shape[1]) if len(kernel) > 1 else 1, side, side
    if side < _SIDES[0] or len(blocks := _dimmer_blocks(patches, shape)) < _FEWEST_BLOCKS:
        return Correlation()
    taper = reduce(np.multiply, np.ix_(*(np.hanning(n + 2)[1:-1] for n in shape)))
    powers = np.abs(np.fft.fftn(blocks * taper, axes=(1, 2, 3))) ** 2
    passed = np.abs(np.fft.fftn(centred(kernel, *shape).numpy() * taper)) ** 2
    axes = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    steps = side * np.hypot(*axes[1:])
    is_low = (steps > _LOWEST[0]) & (steps < _LOWEST[1]) & (axes[0] == 0)
    powers /= powers[:, steps > _LOWEST[1]].mean(1).clip(1e-300)[:, None, None, None]
    lows = powers[:, is_low].mean(1)
    power = (powers := powers[lows <= _SOURCE * np.median(lows)]).mean(0)
    # No scene has more power at high frequencies than at low ones; points have as much.
    signal = passed * power[is_low].mean() / passed[is_low].mean()
    is_empty = (signal < _MOST_SIGNAL * power) & (steps > _LOWEST[0])
    if is_empty.sum() < _FEWEST_FREQUENCIES / _INNER_SHARE:
        return Correlation()
    # Signal only ever adds power. Resampling alone leaves some frequencies with less than most.
    least, usual = np.quantile(ndimage.uniform_filter(power, 3, mode="wrap")[is_empty], (0.1, 0.5))
    if not usual > least * (_UNEVEN + 1 / math.sqrt(len(powers))):
        return Correlation()
    is_inner = is_empty & (passed >= np.quantile(passed[is_empty], 1 - _INNER_SHARE))
    terms = np.stack([np.ones(shape), *np.square(axes)], -1)
    intercept, *slopes = np.linalg.lstsq(terms[is_inner], np.log(power[is_inner]))[0]
    fall = np.exp(terms[is_low][:, 1:] @ np.minimum(slopes, 0))
    level = min(math.exp(intercept), (power[is_low] / fall).mean())
    response = (np.sin(np.pi * axes[1]) * np.sin(np.pi * axes[2])) ** (2 * DETAIL_ORDER)
    detail = np.average(power, weights=response)
    if not level > _WHITE * detail > 0:
        return Correlation()
    return Correlation(float(level / detail), float(level / power.clip(None, level).mean()))


def _dimmer_blocks(patches: Values, shape: tuple[int, int, int]) -> Values:
    """The dimmer half of those with some noise and no gap, each plane without its mean."""
    down, across = (slice(None, None, max(1, n // 2)) for n in shape[1:])
    windows = sliding_window_view(patches, shape, (1, 2, 3))[:, :: shape[0], down, across]
    means = windows.mean((-3, -2, -1))
    means[np.ptp(windows, (-3, -2, -1)) == 0] = np.nan
    order = np.argsort(means, None)[: math.ceil(np.isfinite(means).sum() / 2)]
    blocks = windows[np.unravel_index(order[:: 1 + len(order) // _MOST_BLOCKS], means.shape)]
    return np.asarray(blocks - blocks.mean((2, 3), keepdims=True))
