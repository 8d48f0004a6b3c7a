"""The PSF from an image's own stars or beads, in two or three dimensions.

Isolated, unsaturated point sources are aligned on their centroids and averaged by inverse variance.
As in DAOPHOT (Stetson, 1987), their neighbours are then subtracted with that PSF, and the average
is taken again. Where it is too faint to stand above its noise, it is averaged round its axis.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
import torch
from scipy import ndimage
from torch import Tensor

from deblur.diagnosis.observation import Sample
from deblur.diagnosis.psf.point_sources import (
    MOST_MEASURED,
    Peak,
    Values,
    alike_points,
    centroid,
    find_peaks,
    half_widths,
    shifted,
)

_REACH, _ISOLATION, _CORE = 5.0, 2.0, 1.0  # In full widths at half maximum.
_FAINT_NEIGHBOUR = 0.02  # Of a star's height: a fainter one may lie nearer.
_MEDIAN_STEP, _MEDIAN_SAMPLES = 4, 9  # Pixels between samples, and samples each way.
_SHELLS_PER_WIDTH = 2
_MOST_STARS, _ROUNDS = 40, 3
_SUBTRACTION_ERROR = 0.15  # Of a neighbour's light.
_OUTLIER = 3.0  # A star's misfit over the median star's.
_LEAST_POINTS, _POINTS_SHARE = 3, 0.5  # Of the bright peaks, for a field of points.
_LIGHT_IN_POINTS = 0.5  # Of the light that stands above the noise, likewise.


@dataclass(frozen=True, eq=False)
class StarPsf:
    """A centred kernel that sums to 1, from so many sources, and its widths along each axis."""

    kernel: Tensor
    count: int
    widths: Values

    def __str__(self) -> str:
        kind = ("star" if self.kernel.ndim == 2 else "bead") + "s" * (self.count != 1)
        return f"took the PSF from {self.count} {kind}, {self.width_in_words}"

    @property
    def width_in_words(self) -> str:
        """Along x, y and z."""
        return "×".join(f"{x:.2f}" for x in self.widths[::-1]) + " pixels wide at half maximum"


@dataclass(frozen=True, eq=False)
class StarField:
    """Photons above the background, as ``(H, W)`` or ``(Z, H, W)``, and the peaks among them."""

    light: Values
    variance: Values
    is_known: Values
    peaks: list[Peak]

    @classmethod
    def of(cls, sample: Sample, is_volume: bool, is_sky_known: bool = True) -> Self:
        """The channels of a picture are added up. An unknown sky is taken as the local median."""
        assert sample.sky is not None
        parts = sample.image - sample.sky, sample.image.maximum(sample.sky), sample.unreliable
        light, variance, unknown = (
            (x if is_volume else x.sum(0)).float().cpu().numpy() for x in parts
        )
        variance = variance.clip(1)
        light = light if is_sky_known else light - _local_median(light)
        return cls(light, variance, 1.0 * (unknown == 0), find_peaks(light, variance))

    def is_of_points(self) -> bool:
        """Whether most of its peaks are alike, and hold most of its light."""
        points = alike_points(self.peaks)
        measured = sum(peak.is_bright for peak in self.peaks[:MOST_MEASURED])
        if len(points) < max(_LEAST_POINTS, _POINTS_SHARE * measured):
            return False
        widths = np.median([peak.widths for peak in points], 0)
        ground = ndimage.grey_opening(
            ndimage.gaussian_filter(self.light, 1), _odd(_ISOLATION * widths)
        )
        is_lit = ndimage.uniform_filter(self.light, 3) > np.sqrt(self.variance)
        return bool(ground[is_lit].sum() < (1 - _LIGHT_IN_POINTS) * self.light[is_lit].sum())

    def psf(self, only_brightest: bool = False) -> StarPsf | None:
        """None if it has no isolated, unsaturated point source."""
        points = alike_points(self.peaks[: 1 if only_brightest else None])
        if not points:
            return None
        widths = np.median([peak.widths for peak in points], 0)
        places = np.array([centroid(self.light, peak.place, widths) for peak in self.peaks])
        tree = scipy.spatial.KDTree(places / widths)
        heights = np.array([peak.height for peak in self.peaks])

        def is_usable(n: int) -> bool:
            near = heights[tree.query_ball_point(places[n] / widths, _ISOLATION)]
            core = _cut(self.is_known, places[n], np.ceil(_CORE * widths).astype(int))
            return bool((near > _FAINT_NEIGHBOUR * heights[n]).sum() == 1 and core.all())

        chosen = [n for n, peak in enumerate(self.peaks) if peak in points and is_usable(n)]
        return self._averaged(places, chosen[:_MOST_STARS], widths) if chosen else None

    def _averaged(self, places: Values, chosen: list[int], widths: Values) -> StarPsf:
        reach = np.minimum(np.ceil(_REACH * widths).astype(int), np.array(self.light.shape) - 1)
        core = tuple(
            slice(r - c, r + c + 1)
            for r, c in zip(
                reach, np.minimum(reach, np.ceil(_CORE * widths).astype(int)), strict=True
            )
        )
        squares = sum((x / w) ** 2 for x, w in zip(_axes(reach), widths, strict=True))
        psf = np.exp2(-4 * squares)  # A Gaussian, to begin with.
        psf, fluxes = psf / psf.sum(), np.zeros(len(places))
        for _ in range(_ROUNDS):
            model = self._fitted(places, fluxes, psf, core)
            stars = [self._alone(places[n], fluxes[n] * psf, model, reach) for n in chosen]
            shapes = np.array(
                [light / fluxes[n] for n, (light, _) in zip(chosen, stars, strict=True)]
            )
            weights = np.array(
                [w * fluxes[n] ** 2 for n, (_, w) in zip(chosen, stars, strict=True)]
            )
            is_kept = _inliers(shapes[:, *core], weights[:, *core])
            total = weights[is_kept].sum(0)
            mean = (shapes * weights)[is_kept].sum(0) / total.clip(1e-30)
            psf = with_smooth_wings(mean, total)
            psf = shifted(psf, reach - centroid(psf, reach.astype(float), widths))
            psf = _without_noise(psf, total, np.sqrt(squares))
            fluxes *= psf.sum()
            psf /= psf.sum()
        kernel = torch.from_numpy(psf.astype(np.float64))
        return StarPsf(kernel / kernel.sum(), int(is_kept.sum()), half_widths(psf, tuple(reach)))

    def _fitted(
        self, places: Values, fluxes: Values, psf: Values, core: tuple[slice, ...]
    ) -> Values:
        """The light of all the peaks. Each flux is fitted in turn to what the others leave."""
        reach, model = np.array(psf.shape) // 2, np.zeros_like(self.light)
        near = np.array(psf[core].shape) // 2
        for is_fitting in (False, True):
            for n, place in enumerate(places):
                if not (is_fitting or fluxes[n]):
                    continue
                star = ndimage.shift(psf, place - place.round(), order=1)
                star[core] = shifted(psf[core], place - place.round())
                change = fluxes[n]
                if is_fitting:
                    rest = _cut(self.light, place, near) - _cut(model, place, near)
                    template = star[core] * _cut(self.is_known, place, near)
                    change = (rest * template).sum() / max(np.square(template).sum(), 1e-30)
                    change = max(change, -0.9 * fluxes[n]) if fluxes[n] else max(change, 1.0)
                    fluxes[n] += change
                outer, inner = _overlap(model.shape, place, reach)
                model[outer] += change * star[inner]
        return model

    def _alone(
        self, place: Values, own: Values, model: Values, reach: Values
    ) -> tuple[Values, Values]:
        """A star without its neighbours, centred; and each pixel's inverse variance."""
        offset, known = place.round() - place, _cut(self.is_known, place, reach)
        own = shifted(own, -offset)
        others = _cut(model, place, reach) - own
        light = np.where(known, _cut(self.light, place, reach) - others, own)
        # The noise is that of the model, or low pixels would weigh more.
        sky = np.median(_cut(self.variance - self.light.clip(0), place, reach)[known > 0])
        variance = max(sky, 1) + (own + others).clip(0) + np.square(_SUBTRACTION_ERROR * others)
        return shifted(light, offset), known / variance


def with_smooth_wings(mean: Values, weight: Values) -> Values:
    """Each plane's mean over rings, plus what else stands above its variance, 1/weight."""
    *_, rows, columns = _axes(np.array(mean.shape) // 2)
    radius = np.hypot(rows, columns).squeeze()
    rings = np.log1p(radius / 8) * 16  # Half a pixel wide at the centre, and wider further out.
    labels, result = rings.round().astype(int).ravel(), np.zeros_like(mean)
    for plane in np.ndindex(mean.shape[:-2]):
        sums = [np.bincount(labels, (x * weight[plane]).ravel()) for x in (1, radius, mean[plane])]
        if (seen := sums[0] > 0).any():
            radii, levels = (total[seen] / sums[0][seen] for total in sums[1:])
            result[plane] = np.interp(radius, radii, levels)
    rest = (mean - result) * (weight > 0)
    energy = ndimage.uniform_filter(np.square(rest) * weight, 5)
    return np.asarray((result + rest * (1 - 2 / energy.clip(2))) * (weight > 0))


def _local_median(light: Values) -> Values:
    step = _MEDIAN_STEP
    coarse = ndimage.median_filter(light[..., ::step, ::step], _MEDIAN_SAMPLES, axes=(-2, -1))
    fine = coarse.repeat(step, -2).repeat(step, -1)[..., : light.shape[-2], : light.shape[-1]]
    return np.asarray(ndimage.uniform_filter(fine, 2 * step + 1, axes=(-2, -1)))


def _without_noise(psf: Values, weight: Values, radius: Values) -> Values:
    """Never negative, though each shell keeps its flux; cut off where the flux stops growing."""
    shells = (radius * _SHELLS_PER_WIDTH).astype(int)
    variance = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
    fluxes, lit, variances = (
        np.bincount(shells.ravel(), x.ravel()) for x in (psf, psf.clip(0), variance)
    )
    last = np.cumsum(fluxes - np.sqrt(variances)).argmax()
    return np.asarray(psf.clip(0) * (fluxes.clip(0) / lit.clip(1e-30))[shells] * (shells <= last))


def _inliers(shapes: Values, weights: Values) -> Values:
    """Which stars are like the median one, beyond their noise and a few percent."""
    median = np.median(shapes, 0)
    variance = 1 / weights.clip(1e-30) + np.square(0.02 * median.max())
    misfits = (np.square(shapes - median) / variance).reshape(len(shapes), -1).mean(1)
    return np.asarray(misfits <= _OUTLIER * max(1, np.median(misfits)))


def _axes(reach: Values) -> tuple[Values, ...]:
    return np.ix_(*(np.arange(-r, r + 1) for r in reach))


def _odd(sides: Values) -> list[int]:
    return [2 * math.ceil(side) + 1 for side in sides]


def _overlap(shape: tuple[int, ...], place: Values, reach: Values) -> tuple[tuple[slice, ...], ...]:
    """Of a box about the nearest pixel with an image: in the image, and in the box."""
    starts = place.round().astype(int) - reach
    lows, highs = starts.clip(0), np.minimum(starts + 2 * reach + 1, shape)
    return tuple(tuple(map(slice, lows - origin, highs - origin)) for origin in (0, starts))


def _cut(values: Values, place: Values, reach: Values) -> Values:
    """The box about the nearest pixel, with zeros outside the image."""
    outer, inner = _overlap(values.shape, place, reach)
    (box := np.zeros(2 * reach + 1))[inner] = values[outer]
    return box
