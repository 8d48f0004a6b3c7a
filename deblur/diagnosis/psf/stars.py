"""The PSF from an image's own stars or beads, in two or three dimensions.

Isolated, unsaturated point sources are aligned on their centroids and averaged by inverse variance.
As in DAOPHOT (Stetson, 1987), their neighbours are then subtracted with that PSF, and the average
is taken again. Where it is too faint to stand above its noise, it is averaged round its axis.

A nebula cannot be told from one star's wings. On one, the first PSF is the Moffat profile that fits
the stars' cores. It gives the wings, and what is smooth in the rest is taken for the nebula.
"""

from dataclasses import dataclass, replace
from functools import cached_property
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
    has_peaks_only,
    shifted,
)

_REACH, _ISOLATION, _CORE = 5.0, 2.0, 1.0  # In full widths at half maximum.
_FAINT_NEIGHBOUR = 0.02  # Of a star's height: a fainter one may lie nearer.
_MEDIAN_STEP, _MEDIAN_SAMPLES = 4, 9  # Pixels between samples, and samples each way.
_SHELLS_PER_WIDTH = 2
_MOST_STARS, _ROUNDS = 40, 3
_SUBTRACTION_ERROR = 0.15  # Of a neighbour's light.
_OUTLIER = 3.0  # A star's misfit over the median star's.
_LEAST_POINTS, _POINTS_SHARE = 3, 0.3  # Of the bright peaks, for a field of points.
_SCALES = (1.0, 2.0, 4.0, 8.0)  # Pixels of smoothing; a ring is one peak only at its own radius.
_UNEVEN = 1.0  # Deviations of one pixel, by which a nebula moves a fifth of the local medians.
# A star's light is another object's if it passes what is expected by so many deviations of a small
# box's mean, and so many times.
_FOREIGN, _FOREIGN_RATIO, _FOREIGN_BOX = 5.0, 2.0, 3
_FITTED = 2.5  # Widths, within which the Moffat profile is fitted.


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
    is_uneven: bool

    @classmethod
    def of(cls, sample: Sample, is_volume: bool, is_sky_known: bool = True) -> Self:
        """Channels are added up. An unknown or uneven sky is the local median."""
        assert sample.sky is not None
        parts = sample.image - sample.sky, sample.image.maximum(sample.sky), sample.unreliable
        light, variance, unknown = (
            (x if is_volume else x.sum(0)).float().cpu().numpy() for x in parts
        )
        variance = variance.clip(1)
        median = _local_median(light)
        is_uneven = (
            np.quantile(np.abs(median - np.median(median)) / np.sqrt(variance), 0.8) > _UNEVEN
        )
        is_uneven = bool(is_uneven and not is_volume)  # A volume's haze belongs to its PSF.
        light = light if is_sky_known and not is_uneven else light - median
        best = None
        for scale in _SCALES:
            peaks = find_peaks(light, variance, scale)
            field = cls(light, variance, 1.0 * (unknown == 0), peaks, is_uneven)
            if best is None or len(field.isolated) > 2 * len(best.isolated):
                best = field
            if 2 * len(best.isolated) >= min(_MOST_STARS, sum(peak.is_bright for peak in peaks)):
                break
        assert best is not None
        return best

    @cached_property
    def points(self) -> list[Peak]:
        """The peaks that are point sources."""
        return alike_points(self.peaks)

    @property
    def widths(self) -> Values:
        """The points' typical ones, if there are any."""
        return np.asarray(np.median([peak.widths for peak in self.points], 0))

    @cached_property
    def isolated(self) -> list[int]:
        """The indices of the points that have no bright neighbour, and no gap in their core."""
        if not self.points:
            return []
        widths, places = self.widths, np.array([peak.place for peak in self.peaks])
        tree = scipy.spatial.KDTree(places / widths)
        heights = np.array([peak.height for peak in self.peaks])

        def is_usable(n: int) -> bool:
            near = heights[tree.query_ball_point(places[n] / widths, _ISOLATION)]
            core = _cut(self.is_known, places[n], np.ceil(_CORE * widths).astype(int))
            return bool((near > _FAINT_NEIGHBOUR * heights[n]).sum() == 1 and core.all())

        return [n for n, peak in enumerate(self.peaks) if peak in self.points and is_usable(n)]

    def is_of_points(self) -> bool:
        """Whether many of its peaks are alike, and its detail is all peaks."""
        measured = sum(peak.is_bright for peak in self.peaks[:MOST_MEASURED])
        if len(self.points) < max(_LEAST_POINTS, _POINTS_SHARE * measured):
            return False
        return has_peaks_only(self.light, self.variance, float(self.widths[-2:].mean()))

    def psf(self, only_brightest: bool = False) -> StarPsf | None:
        """None if it has no isolated, unsaturated point source."""
        field = replace(self, peaks=self.peaks[:1]) if only_brightest else self
        if not field.isolated:
            return None
        widths = field.widths
        places = np.array([centroid(self.light, peak.place, widths) for peak in self.peaks])
        return self._averaged(places, field.isolated[:_MOST_STARS], widths)

    def _averaged(self, places: Values, chosen: list[int], widths: Values) -> StarPsf:
        reach = np.minimum(np.ceil(_REACH * widths).astype(int), np.array(self.light.shape) - 1)
        core = tuple(
            slice(r - c, r + c + 1)
            for r, c in zip(
                reach, np.minimum(reach, np.ceil(_CORE * widths).astype(int)), strict=True
            )
        )
        squares = np.asarray(sum((x / w) ** 2 for x, w in zip(_axes(reach), widths, strict=True)))
        psf = np.exp2(-4 * squares)  # A Gaussian, to begin with.
        if self.is_uneven:
            psf = _moffat_like([_centred(self.light, places[n], reach) for n in chosen], squares)
        first = psf = psf / psf.sum()
        fluxes, field = np.zeros(len(places)), self
        for _ in range(_ROUNDS):
            model = field._fitted(places, fluxes, psf, core)
            field = field._without_nebula(model, widths) if self.is_uneven else field
            stars = [field._alone(places[n], fluxes[n] * psf, model, reach) for n in chosen]
            shapes = np.array(
                [light / fluxes[n] for n, (light, _) in zip(chosen, stars, strict=True)]
            )
            weights = np.array(
                [w * fluxes[n] ** 2 for n, (_, w) in zip(chosen, stars, strict=True)]
            )
            shapes, weights = _without_other_objects(shapes, weights, squares)
            is_kept = _inliers(shapes[:, *core], weights[:, *core])
            total = weights[is_kept].sum(0)
            mean = (shapes * weights)[is_kept].sum(0) / total.clip(1e-30)
            psf = with_smooth_wings(mean, total)
            psf = shifted(psf, reach - centroid(psf, reach.astype(float), widths))
            psf = _without_noise(psf, total, np.sqrt(squares))
            psf = np.where(squares < _FITTED**2, psf, first) if self.is_uneven else psf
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

    def _without_nebula(self, model: Values, widths: Values) -> Self:
        """That is the smooth part of what the stars leave, as far as they are not in the way."""
        weight = self.is_known / (np.median(self.variance) + np.square(_SUBTRACTION_ERROR * model))
        total, weights = (
            ndimage.gaussian_filter(each, widths)
            for each in ((self.light - model) * weight, weight)
        )
        return replace(self, light=self.light - total / weights.clip(1e-30))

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


def _without_other_objects(
    shapes: Values, weights: Values, squares: Values
) -> tuple[Values, Values]:
    """A cell or a galaxy cannot be subtracted as a point, and would pass for part of the wings.

    It is light beyond the core that neither the other stars show, nor the rest of its ring.
    """
    sums, total = (shapes * weights).sum(0), weights.sum(0)
    rings = _ring_medians(sums / total.clip(1e-30), total > 0)
    shapes, weights = shapes.copy(), weights.copy()
    is_outer = squares > _ISOLATION**2
    for shape, weight in zip(shapes, weights, strict=True):
        rest = np.where(total > 1.000001 * weight, total - weight, np.inf)
        expected = np.maximum(rings, (sums - shape * weight) / rest).clip(0)
        excess = (shape - _FOREIGN_RATIO * expected) * np.sqrt(weight)
        excess = ndimage.uniform_filter(excess, _FOREIGN_BOX) * _FOREIGN_BOX ** (shape.ndim / 2)
        is_foreign = ndimage.maximum_filter(is_outer & (excess > _FOREIGN), 2 * _FOREIGN_BOX + 1)
        is_foreign &= is_outer
        # It keeps a little weight, so that its ring stands in where no other star is seen.
        np.copyto(shape, rings, where=is_foreign)
        weight[is_foreign] *= 1e-3
    return shapes, weights


def _ring_medians(values: Values, is_seen: Values) -> Values:
    """In each plane, round the axis."""
    *_, rows, columns = _axes(np.array(values.shape) // 2)
    rings = np.hypot(rows, columns).round().astype(int)
    planes = np.arange(values.size // rings.size).reshape(*values.shape[:-2], 1, 1)
    labels = (1 + rings + planes * (rings.max() + 1)) * is_seen
    used, places = np.unique(labels, return_inverse=True)
    return np.asarray(ndimage.median(values, labels, used))[places].reshape(values.shape)


def _moffat_like(stars: list[Values], squares: Values) -> Values:
    """The profile (1 + r²/α²)^−β that, on a pedestal, fits the median star. r is in widths."""
    is_near = squares < _FITTED**2
    shapes = [
        star[is_near] - np.median(star[~is_near & (squares < 2 * _FITTED**2)]) for star in stars
    ]
    median = np.median([shape / shape.max() for shape in shapes], 0)

    def profile(squares: Values, height: float, width: float, beta: float, ground: float) -> Values:
        return np.asarray(ground + height * (1 + squares / width**2) ** -beta)

    def misses(values: Values) -> Values:
        return np.asarray((profile(squares[is_near], *values) - median) / (np.abs(median) + 0.02))

    bounds = (0, 0.1, 1.5, -1), (10, 10, 30, 1)
    height, width, beta, _ = scipy.optimize.least_squares(misses, (1, 1, 3, 0), bounds=bounds).x
    return profile(squares, height, width, beta, 0)


def _centred(light: Values, place: Values, reach: Values) -> Values:
    return shifted(_cut(light, place, reach), place.round() - place)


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
