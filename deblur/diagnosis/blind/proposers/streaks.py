"""Streaks of light and stars, each of which is a picture of the kernel."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.view import View
from deblur.diagnosis.psf.given import Light
from deblur.errors import InputError
from deblur.kernels import normalised, widths
from deblur.operators.fourier import apply_filter, transfer_function
from deblur.raster import Raster, Window

_Marks = tuple[NDArray[np.floating], NDArray[np.floating]]

_THICKEST, _SHORTEST, _SURROUNDINGS = 9, 7, 8
_BRIGHT, _OVER_GROUND = 0.04, 1.5  # The least light in a streak, and over that of its ground.
_FAINT, _NOISES = 0.08, 3.0  # A streak ends at this share of its peak, or this far over the noise.
_MOST_CLUTTER, _PEAKS, _MOST_STREAKS = 0.35, 60, 4
_CROWDED, _MOST_TRIED = (1.0, 150), 30  # The clutter and the peaks among which repeats are sought.
# A bent streak's lesser width over its thickness; a line has 0.3. So many must match it so well.
_BENT, _ECHOES, _CLEAR_ECHO, _AS_GOOD = 0.42, 5, 0.83, 0.03
_SHORTEST_REPEATED, _RIM, _BLANK = 11, 3, 0.004
_TOUCHING = np.ones((3, 3))


def find_streaks(view: View, longest: int) -> list[Tensor]:
    """Thin, bright marks that stand alone, the cleanest first."""
    return _streaks(view, _marks(view), longest, _MOST_CLUTTER, _PEAKS)[:_MOST_STREAKS]


def repeated_streak(view: View, longest: int) -> Tensor | None:
    """A bent streak that several lights have drawn, which only a shake explains."""
    marks, ground = _marks(view)
    streaks = _streaks(view, (marks, ground), longest, *_CROWDED)[:_MOST_TRIED]
    long = (each for each in streaks if support.extent(each) >= _SHORTEST_REPEATED)
    bent = [each for each in long if widths(each)[0] > _BENT * support.thickness(each)]
    scores = [_echo(torch.from_numpy(marks), each) for each in bent]
    least = max(_CLEAR_ECHO, max(scores, default=0) - _AS_GOOD)
    repeated = (each for each, score in zip(bent, scores, strict=True) if score >= least)
    return min(repeated, key=support.thickness, default=None)


def thinned(streak: Tensor) -> Tensor:
    """Squaring takes off much of the size of the light that drew it."""
    return streak.square() / streak.square().sum()


def _echo(marks: Tensor, streak: Tensor) -> float:
    """The streak's mean correlation with the few other marks that are most like it."""
    streak = pad(streak, [_RIM] * 4)
    near = torch.from_numpy(ndimage.maximum_filter((streak > 0.1 * streak.max()).numpy(), 7))
    template, area = (streak - streak[near].mean()) * near, int(near.sum())

    def correlated(image: Tensor, pattern: Tensor) -> Tensor:
        return apply_filter(image, transfer_function(pattern.to(image), image.shape).conj())

    spread = (correlated(marks**2, near) - correlated(marks, near) ** 2 / area).relu()
    match = correlated(marks, template / template.norm()) / (spread + area * _BLANK**2).sqrt()
    peaks = match.numpy()[match.numpy() == ndimage.maximum_filter(match, len(streak) // 2 | 1)]
    return float(np.sort(peaks)[-1 - _ECHOES : -1].sum()) / _ECHOES


def _marks(view: View) -> _Marks:
    """The light of thin things, and of the ground under them."""
    light = view.in_linear_light().grey.cpu().numpy()
    ground = ndimage.grey_opening(light, _THICKEST)
    return (light - ground) * (view.unknown.cpu().numpy() < 0.5), ground


def _streaks(
    view: View, light: _Marks, longest: int, most_clutter: float, most_peaks: int
) -> list[Tensor]:
    (marks, ground), clipped = light, view.clipped.cpu().numpy()
    is_peak = marks == ndimage.maximum_filter(marks, _THICKEST)
    peaks = np.argwhere(is_peak & (marks > np.maximum(_BRIGHT, _OVER_GROUND * ground)))
    found, taken, reach = [], np.zeros(marks.shape, bool), longest + _SURROUNDINGS
    for row, column in peaks[np.argsort(-marks[*peaks.T])]:
        if taken[row, column]:
            continue
        top, left = max(0, row - reach), max(0, column - reach)
        window = slice(top, row + reach + 1), slice(left, column + reach + 1)
        near = marks[window]
        labels, _ = ndimage.label(near > _FAINT * marks[row, column], _TOUCHING)
        streak = labels == labels[row - top, column - left]
        taken[window] |= streak
        around = ndimage.maximum_filter(streak, 2 * _SURROUNDINGS + 1)
        clutter = near[around & ~streak].sum() / near[streak].sum()
        flaws = clutter + 0.3 * clipped[window][streak].mean()
        found.append((np.inf if _touches_edge(streak) else flaws, near * streak))
        if len(found) == most_peaks:
            break
    clean = sorted((each for each in found if each[0] < most_clutter), key=lambda each: each[0])
    kernels = [_as_kernel(values) for _, values in clean]
    return [each for each in kernels if _SHORTEST <= support.extent(each) <= longest]


def square_of(light: Light, raster: Raster) -> Window:
    """As far as the image goes."""
    if light.y >= raster.shape[0] or light.x >= raster.shape[1]:
        raise InputError("the light lies outside the image, which is {1}×{0}".format(*raster.shape))
    return raster.around(
        (range(light.y, light.y + 1), range(light.x, light.x + 1)), light.size // 2
    )


def light_kernel(square: NDArray[np.floating], light: Light) -> Tensor:
    """The brightest mark in the light's square, less its ground."""
    (kernel, is_cut), place = _isolated(square), f"{light.x},{light.y}"
    if kernel is None:
        raise InputError(
            f"no light stands out near {place}; check x and y, which count from the top left "
            "corner, or raise its size"
        )
    if is_cut:
        raise InputError(
            f"the light at {place} runs out of its square; centre it, or raise its size"
        )
    return normalised(kernel)


def _isolated(light: NDArray[np.floating]) -> tuple[Tensor | None, bool]:
    """The mark, and whether the square cuts it off."""
    rows, columns = np.indices(light.shape).reshape(2, -1)
    plane, dim = np.stack((np.ones_like(rows), rows, columns), 1), np.ones(light.size, bool)
    dim[np.arange(light.size).reshape(light.shape)[1:-1, 1:-1]] = False
    for _ in range(3):  # From the rim, to all that is no brighter than the ground.
        marks = light.ravel() - plane @ np.linalg.lstsq(plane[dim], light.ravel()[dim])[0]
        noise = 1.48 * float(np.median(np.abs(marks[dim]))) + 1e-6
        dim = marks < _NOISES * noise
    above = marks.reshape(light.shape)
    smooth = ndimage.gaussian_filter(above, 0.6)
    if smooth.max() < 2 * _NOISES * noise:
        return None, False
    labels, _ = ndimage.label(smooth > max(_FAINT / 4 * smooth.max(), 2 * noise), _TOUCHING)
    mark = labels == 1 + np.bincount(labels.ravel(), above.ravel())[1:].argmax()
    return _as_kernel(above.clip(0) * mark), _touches_edge(mark & (smooth > 0.2 * smooth.max()))


def _touches_edge(mask: NDArray[np.bool_]) -> bool:
    return bool(mask.sum() > mask[1:-1, 1:-1].sum())


def _as_kernel(values: NDArray[np.floating]) -> Tensor:
    return support.reframed(torch.from_numpy(values / values.sum()).float())
