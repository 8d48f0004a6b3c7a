"""Whether a file with no record is a restoration of an input, by their looks."""

import math
from pathlib import Path

import numpy as np
from PIL import Image

from deblur.errors import InputError
from deblur.files import images, sensor
from deblur.files.page import Page, Samples
from deblur.files.stack import Stack
from deblur.options import Rectangle

_GLANCE, _ALIKE = 24, 0.93  # A picture at so many pixels correlates so well with its restoration.
_WORKING_SIDE = 512  # Pixels, at most.
_SCALES = (1, 1.5, 2, 3, 4, 6, 8, 12)  # Of the detail, in those pixels. One must exceed the blur.
_LEAST_SLOPE = 0.75  # The share of the result's detail that the input must hold.
_SIGNIFICANCE = 6  # Standard errors of the correlation between their details.


def resembles(source: Path, result: Path, crop: Rectangle | None, max_megapixels: float) -> bool:
    """False if either cannot be read."""
    try:
        with (
            images.opened(source, max_megapixels) as old,
            images.opened(result, max_megapixels) as new,
        ):
            return len(old) == len(new) and _are_alike(old, new, crop)
    except InputError:
        return False


def is_whole(path: Path, max_megapixels: float) -> bool:
    """Whether its last page can be read."""
    try:
        with images.opened(path, max_megapixels) as stack:
            stack.load(len(stack) - 1)
    except InputError:
        return False
    return True


def _are_alike(old: Stack, new: Stack, crop: Rectangle | None) -> bool:
    def planes(index: int) -> tuple[Samples, Samples]:
        before, after = old.load(index), new.load(index)
        if before.is_raw and sensor.is_linear(after):
            before = sensor.without_curve(before)
        return _grey(before if crop is None else before.cropped(*crop)), _grey(after)

    before, after = planes(middle := len(old) // 2)
    if before.shape != after.shape:
        return False
    if _correlate(before, after) or _share_detail(before, after):
        return True
    # A 3-D PSF moves light between planes, but not out of their sum.
    others = [n for n in old.volumes()[old.places[middle]] if n != middle]
    for one, other in map(planes, others):
        if one.shape == other.shape == before.shape:
            before, after = before + one, after + other
    return bool(others) and _share_detail(before, after)


def _correlate(before: Samples, after: Samples) -> bool:
    height, width = (max(1, min(_GLANCE, side // 8)) for side in before.shape)
    one, other = (_resized(x, height, width, Image.Resampling.BICUBIC) for x in (before, after))
    one, other = one - one.mean(), other - other.mean()
    scale = np.linalg.norm(one) * np.linalg.norm(other)
    return bool(
        np.vdot(one, other) >= _ALIKE * scale if scale else np.allclose(one, other, atol=1e-3)
    )


def _share_detail(before: Samples, after: Samples) -> bool:
    """For a faint field, whose result has lost the noise and the background that dominated it.

    Flux is kept, so the input's detail is the result's plus noise, at scales above the blur's.
    """
    from scipy.ndimage import gaussian_filter  # Slow to import, and seldom wanted.

    height, width = (min(side, _WORKING_SIDE) for side in before.shape)
    pair = np.stack([_resized(x, height, width, Image.Resampling.BOX) for x in (before, after)])
    for sigma in _SCALES:
        fine, coarse = (gaussian_filter(pair, each, axes=(1, 2)) for each in (sigma, 2 * sigma))
        one, other = fine - coarse
        shared, scale = np.vdot(one, other), np.linalg.norm(one) * np.linalg.norm(other)
        independent = one.size / (2 * math.pi * sigma**2)
        error = scale / math.sqrt(independent)
        if shared > max(_SIGNIFICANCE * error, _LEAST_SLOPE * np.vdot(other, other)):
            return True
    return False


def _grey(page: Page) -> Samples:
    grey = page.pixels.mean(2, dtype=np.float32)
    return np.where(np.isfinite(grey) & (grey != page.no_data), grey, np.float32(0))


def _resized(grey: Samples, height: int, width: int, kind: Image.Resampling) -> Samples:
    return np.asarray(Image.fromarray(grey).resize((width, height), kind), float)
