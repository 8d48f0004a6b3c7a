"""Estimate the background: a smooth surface under the sources and their haze.

A polynomial is fitted to the cells' lower envelope by iterated one-sided clipping, as in Lieber and
Mahadevan-Jansen (2003), and its degree is chosen by Schwarz's criterion. Light that the PSF spreads
far, as a widefield microscope's does, is no background: the cells are deconvolved, the blur of what
stands out is subtracted, and the surface is fitted again.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from deblur.diagnosis.counts.background import Cuts, Surface, basis_at
from deblur.diagnosis.counts.cells import Cells
from deblur.diagnosis.observation import Sample
from deblur.diagnosis.psf.bead import binned
from deblur.priors.positive.richardson_lucy import RichardsonLucy, flat_start

Values = NDArray[np.float64]

_DEGREES = (0, 1, 2, 4, 6, 8)
_MOST_FITTED, _MOST_CLIPPINGS = 12_000, 25  # Cells, and rounds.
_ABOVE, _BELOW = 2.5, 6.0  # Deviations from the surface within which a cell is empty.
_LEAST_EMPTY_SHARE = 0.2  # Of the cells, for the surface to be a background.
# Cells may scatter by so many times their photon noise, and by a share of their level, as under a
# wrong gain or flat field. What scatters more is a picture's texture.
_MOST_EXCESS, _FLAT_FIELD_ERROR = 2.0, 0.005
# Empty cells pile up at the surface: so many times more than lie just above. A picture's do not.
_LEAST_PEAK = 4.0
_AREA_SIDE, _MOST_AREAS = 4, 20  # In cells, and across the frame.
_LOW_AREAS, _MOST_SINKING = 0.15, 1.8  # Under noise, that share lies 1.04 deviations below or more.
_DEAD_SHARE = 0.1  # Of the cells at most, that lie far below and are left out: holes, and ringing.
_MOST_EXTRAPOLATION = 3.0  # The surface's standard error anywhere, in one cell's deviations.
_RING = np.array([[[1, 1, 1], [1, 0, 1], [1, 1, 1]]], bool)
_HAZE_ROUNDS, _HAZE_ITERATIONS = 4, 30
_SOURCE = 4.0  # Deviations above the surface, in the deconvolved cells.
_HAZE_ERROR = 0.2  # Relative; a binned PSF is only so good a model of a source within its cell.
_FAR_LIGHT = 0.05  # A PSF with less of its light beyond the neighbouring cells leaves no haze.


@dataclass(frozen=True, eq=False)
class _Fit:
    coefficients: Values
    cost: float
    residuals: Values
    is_empty: NDArray[np.bool_]
    is_supported: bool


def estimate_sky(
    cells: Cells, shape: tuple[int, int], cuts: Cuts, kernel: Tensor | None, is_volume: bool
) -> Surface | None:
    """In photons, for an image of `shape` that steps at `cuts`; None if too little is empty."""
    groups = [slice(None)] if is_volume else [slice(n, n + 1) for n in range(len(cells.means))]
    form = Surface(np.zeros((1, 1, 1)), shape, cuts)
    fits = [
        _under_haze(replace(cells, means=cells.means[n], pixels=cells.pixels[n]), form, kernel)
        for n in groups
    ]
    if not all(fit and fit.is_supported for fit in fits):
        return None
    parts = [fit.coefficients for fit in fits if fit]
    side = max(map(len, parts))
    return replace(form, coefficients=np.stack([np.pad(x, (0, side - len(x))) for x in parts]))


def _under_haze(cells: Cells, form: Surface, kernel: Tensor | None) -> _Fit | None:
    haze, usable = torch.zeros_like(cells.means), cells.pixels > 0
    coarse = None if kernel is None else binned(kernel, cells.side) * kernel.sum()
    rounds = _HAZE_ROUNDS if kernel is not None and leaves_haze(kernel, cells) else 0
    # Under haze there is no flat floor yet, and a polynomial would follow the haze.
    fit = _best_fit(cells, form, haze, usable, _DEGREES[: 2 if rounds else None])
    for done in range(1, rounds + 1):
        if fit is None or coarse is None:
            break
        sky = replace(form, coefficients=fit.coefficients[None], least=0).over(cells.centres)
        haze, sources = _haze_of(cells, sky, coarse)
        degrees = _DEGREES[: 2 if done < rounds // 2 else None]
        haze *= _haze_scale(cells, haze, sky, usable & ~sources)
        fit = _best_fit(cells, form, haze, usable & ~sources, degrees)
    return fit


def leaves_haze(kernel: Tensor, cells: Cells) -> bool:
    """Whether it spreads much of a cell's light beyond the neighbouring ones."""
    coarse = binned(kernel, cells.side)
    rows, columns = (slice(max(0, side // 2 - 1), side // 2 + 2) for side in coarse.shape[-2:])
    return bool(1 - coarse[..., rows, columns].sum() >= _FAR_LIGHT)


def _haze_of(cells: Cells, sky: Tensor, coarse: Tensor) -> tuple[Tensor, Tensor]:
    """The blur of the sources, and which cells hold them."""
    sample = Sample(cells.means.float(), cells.pixels == 0, None, None, sky.float())
    problem = sample.for_kernel(coarse).in_photons(coarse, circular=False)
    scene = deque(RichardsonLucy(_HAZE_ITERATIONS).iterate(problem, flat_start(problem)), 1)[0]
    deviation = (problem.observation.clamp_min(1 / cells.side**2)).sqrt() / cells.side
    sources = scene.where(scene > _SOURCE * deviation, 0)
    haze, held = (
        problem.crop(x).reshape(cells.means.shape) for x in (problem.blur(sources), sources)
    )
    return haze.double(), held > 0


def _haze_scale(cells: Cells, haze: Tensor, sky: Tensor, usable: Tensor) -> float:
    """The slope of the cells against their haze, which binning makes a little too bright."""
    deviation = torch.hypot(cells.variance_at(haze + sky).sqrt(), _HAZE_ERROR * haze)
    x, y, weight = (each[usable].numpy() for each in (haze, cells.means - sky, 1 / deviation))
    return (
        float(np.polyfit(x, y, 1, w=weight)[0].clip(0.5, 1.5)) if len(x) and np.ptp(x) > 0 else 1.0
    )


def _best_fit(
    cells: Cells, form: Surface, haze: Tensor, usable: Tensor, degrees: tuple[int, ...]
) -> _Fit | None:
    """The share of empty cells is of all those recorded, `usable` or not."""
    places = np.argwhere(usable.numpy())
    if not len(places):
        return None
    kept = np.random.default_rng(0).permutation(places)[:_MOST_FITTED]
    # Noise that was read from each cell's own count would favour the low ones.
    around = ndimage.median_filter(cells.means.numpy(), footprint=_RING)
    light, noise = cells.means - haze, cells.variance_at(torch.from_numpy(around)).sqrt()
    deviation = torch.hypot(noise * _excess(light, noise, usable), _HAZE_ERROR * haze)
    values, deviations = (each.numpy()[*kept.T] for each in (light, deviation))
    down, along = (
        basis_at((kept[:, axis] + 0.5) * cells.side - 0.5, length, degrees[-1], cuts, cells.side)
        for axis, (length, cuts) in enumerate(zip(form.shape, form.cuts, strict=True), 1)
    )
    share = len(places) / int((cells.pixels > 0).sum())
    fits: list[_Fit] = []
    first = _first_empty(values, (kept[:, 1:] + 0.5) * cells.side, form.cuts)
    for degree in degrees:
        is_futile = len(fits) > 2 and fits[-3].cost < min(fits[-2].cost, fits[-1].cost)
        if degree and (is_futile or 2 * degree > min(usable.shape[1:])):
            break
        starts = [first] + [fit.is_empty for fit in fits[-1:]]
        used = _terms(degree, form.cuts)
        tries = (_clipped_fit(values, deviations, down, along, used, each) for each in starts)
        fit = min(tries, key=lambda each: each.cost)
        is_wide = share * fit.is_empty.mean() > _LEAST_EMPTY_SHARE
        is_floor = fit.is_supported and is_wide and _is_floor(fit, values, deviations, kept)
        fits.append(replace(fit, is_supported=bool(is_floor)))
    return min(fits, key=lambda fit: (not fit.is_supported, fit.cost))


def _first_empty(values: Values, places: Values, cuts: Cuts) -> NDArray[np.bool_]:
    """All cells; but of an amplifier the dimmer half, since a few sources can lift a narrow one."""
    if not any(cuts):
        return np.ones(len(values), bool)
    sides = [np.searchsorted(each, along) for each, along in zip(cuts, places.T, strict=True)]
    parts = np.unique(sides, axis=1, return_inverse=True)[1].ravel()
    medians = np.array([np.median(values[parts == part]) for part in range(parts.max() + 1)])
    return np.asarray(values <= medians[parts])


def _is_floor(fit: _Fit, values: Values, deviations: Values, places: NDArray[np.int_]) -> bool:
    """Whether larger areas, whose noise is less, do not sink below it, as a faint picture's do."""
    side = max(_AREA_SIDE, places[:, 1:].max() // _MOST_AREAS)
    is_low = fit.residuals < _ABOVE
    areas = np.unique(places[is_low, 1:] // side, axis=0, return_inverse=True)[1].ravel()
    cells, sums, levels = (
        np.bincount(areas, x[is_low])
        for x in (np.ones_like(values), fit.residuals, values / deviations)
    )
    heights = sums / np.sqrt(cells + np.square(_FLAT_FIELD_ERROR * levels))
    return bool(np.quantile(heights, _LOW_AREAS) > -_MOST_SINKING)


def _excess(light: Tensor, noise: Tensor, usable: Tensor) -> Tensor:
    """How many times more than by photon noise neighbouring cells differ, in the dimmer half."""
    bend = ndimage.correlate1d(light.numpy(), np.array([1, -2, 1]) / math.sqrt(6), -1)
    is_dim = (usable & (light <= light[usable].median())).numpy()
    measured = 1.48 * float(np.median(np.abs(bend / noise.numpy())[is_dim]))
    most = torch.hypot(_FLAT_FIELD_ERROR * light / noise, noise.new_tensor(_MOST_EXCESS))
    return most.clamp(None, max(1.0, measured))


def _terms(degree: int, cuts: Cuts) -> NDArray[np.bool_]:
    """Which products of the bases are fitted: one polynomial, and a level for each amplifier."""
    down, along = (np.r_[0, np.full(len(each), degree + 1), 1 : degree + 1] for each in cuts)
    is_term: NDArray[np.bool_] = np.add.outer(down, along) <= degree
    is_term[: len(cuts[0]) + 1, : len(cuts[1]) + 1] = True
    return is_term


def _clipped_fit(
    values: Values,
    deviations: Values,
    down: Values,
    along: Values,
    is_term: NDArray[np.bool_],
    is_empty: NDArray[np.bool_],
) -> _Fit:
    """Least squares on the cells that are not far above the last fit, until those settle."""
    rows, columns = np.nonzero(is_term)
    terms, target = down[:, rows] * along[:, columns] / deviations[:, None], values / deviations
    for _ in range(_MOST_CLIPPINGS):
        used = terms[is_empty]
        covariance = np.linalg.pinv(used.T @ used, hermitian=True)
        weights = covariance @ (used.T @ target[is_empty])
        residuals = target - terms @ weights
        lowest = min(-_BELOW, np.quantile(residuals, _DEAD_SHARE))
        former, is_empty = is_empty, (residuals < _ABOVE) & (residuals >= lowest)
        if np.mean(former != is_empty) < 1e-3:
            break
    (coefficients := np.zeros(is_term.shape))[rows, columns] = weights
    cost = np.square(residuals.clip(-_BELOW, _ABOVE)).sum() + len(weights) * math.log(len(values))
    uncertainty = np.sqrt(((terms @ covariance) * terms).sum(1).max())
    at, beyond = (np.sum(np.abs(residuals - level) < 1) for level in (0, _ABOVE + 1))
    is_supported = uncertainty < _MOST_EXTRAPOLATION and at > _LEAST_PEAK * beyond
    return _Fit(
        coefficients, float(cost), residuals, is_empty & (residuals > -_BELOW), bool(is_supported)
    )
