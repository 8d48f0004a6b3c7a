"""Scores of a result whose position or brightness is not known exactly."""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

Array = NDArray[Any]

_QUARTERS = (-0.5, -0.25, 0.0, 0.25, 0.5)
_TILE_MARGIN, _BLANK = 20, 0.03
_PATCH, _PATCH_BORDER, _PATCHES = 640, 80, 6
_APERTURE = 5


def grey(image: Array) -> Array:
    """``(H, W)`` or ``(H, W, 3)``, of bytes or of floats in [0, 1], as grey floats."""
    values: Array = image / 255 if image.dtype == np.uint8 else image.astype(float).clip(0, 1)
    return values.mean(2) if values.ndim == 3 else values


def aligned_psnr(result: Array, truth: Array, border: int) -> float:
    """Of the grey image inside `border`, at the best shift (to a quarter pixel) and gain.

    The fraction is sought along one axis and then the other, so on a slanted texture it can miss
    by a quarter, and score too low. Mending that would change every recorded figure.
    """
    result, inner = grey(result), grey(truth)[border:-border, border:-border]
    match = signal.fftconvolve(result, inner[::-1, ::-1], "valid")
    energy = signal.fftconvolve(result**2, np.ones_like(inner), "valid")
    top, left = np.unravel_index(np.argmax(match / np.sqrt(np.maximum(energy, 1e-9))), match.shape)
    near = np.pad(result, 2, "edge")[top : top + len(inner) + 4, left : left + inner.shape[1] + 4]

    def error(down: float, across: float) -> float:
        moved = ndimage.shift(near, (down, across), order=3, mode="nearest")[2:-2, 2:-2]
        gain = (moved * inner).sum() / max((moved**2).sum(), 1e-12)
        return float(np.mean((gain * moved - inner) ** 2))

    down = min(_QUARTERS, key=lambda shift: error(shift, 0))
    return float(-10 * np.log10(min(error(down, shift) for shift in _QUARTERS)))


def tiled_psnr(result: Array, truth: Array, side: int = 120, border: int = 6) -> float:
    """The mean `aligned_psnr` of the tiles in which the truth is not blank.

    Harm to a sharp part then counts as much as help to a soft one.
    """
    result, truth = grey(result), grey(truth)
    starts = (range(_TILE_MARGIN, n - side - _TILE_MARGIN, side) for n in truth.shape)
    tiles = (np.s_[top : top + side, left : left + side] for top, left in product(*starts))
    busy = (at for at in tiles if truth[at].std() > _BLANK)
    return float(np.mean([aligned_psnr(result[at], truth[at], border) for at in busy]))


def detailed_patches(truth: Array) -> list[tuple[slice, slice]]:
    """The squares of a grid in which a large photograph has most fine detail."""
    small, half = grey(truth)[::2, ::2], _PATCH // 2
    detail = (ndimage.gaussian_filter(small, 1) - ndimage.gaussian_filter(small, 4)) ** 2
    corners = sorted(
        product(*(range(0, side - _PATCH + 1, _PATCH) for side in truth.shape[:2])),
        key=lambda at: -detail[at[0] // 2 :, at[1] // 2 :][:half, :half].mean(),
    )
    return [np.s_[top : top + _PATCH, left : left + _PATCH] for top, left in corners[:_PATCHES]]


def patch_psnr(result: Array, truth: Array, patches: list[tuple[slice, slice]]) -> float:
    """The mean over patches, each aligned alone, since focusing changes the magnification."""
    return float(np.mean([aligned_psnr(result[at], truth[at], _PATCH_BORDER) for at in patches]))


def gain_psnr(result: Array, truth: Array) -> float:
    """For counts of any shape: at the best gain, with the truth's maximum as the peak."""
    result, truth = result.astype(float), truth.astype(float)
    gain = (result * truth).sum() / (result**2).sum()
    return float(10 * np.log10(truth.max() ** 2 / np.mean((gain * result - truth) ** 2)))


def median_flux_error(result: Array, truth: Array) -> float:
    """The relative error of the light in 5×5 pixels about each star, with no gain fitted.

    A star is a pixel of the truth that is not zero. Its aperture may hold a neighbour too.
    """
    found, true = (
        ndimage.uniform_filter(each.astype(float), _APERTURE, mode="constant")[truth > 0]
        for each in (result, truth)
    )
    return float(np.median(np.abs(found / true - 1)))
