"""The restoration of counts: in photons, above their background, and checked against them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from deblur.diagnosis.counts.subpixel import leaving_room
from deblur.diagnosis.findings import Measurement
from deblur.diagnosis.given import Given
from deblur.formation.raster import Window, shifted
from deblur.ground.notices import Kind, Notice
from deblur.ground.progress import Progress
from deblur.priors.method import Conditions, Method
from deblur.restoration.by_kernel import KernelRestorer
from deblur.restoration.likelihoods import AnscombeGaussian, Likelihood, Poisson, Solved
from deblur.restoration.misfit import Misfit
from deblur.restoration.recipe import ChannelGroup, Recipe
from deblur.restoration.result import Result
from deblur.restoration.subproblem import Workers
from deblur.restoration.window import Patch

_MARGIN_NOISE = 0.01  # As a share of the span; it sets only the tiles' overlap.


class MeasurementRestorer(KernelRestorer[Measurement]):
    """Poisson noise, as it is or through the Anscombe transform."""

    def described(self) -> Result:
        found, given = self.diagnosis, self.given
        result = replace(super().described(), iterations=iterations_of(found, given))
        if result.iterations is not None:
            is_at_limit = found.is_at_limit and given.options.effort != "quick"
            result.remarks.append(f"{result.iterations} iterations" + " (the limit)" * is_at_limit)
        if found.has_points and not given.method.keeps_points:
            result.warnings.append(Notice(Kind.STARS_UNDER_LEARNED_PRIOR))
        return result

    def in_tiles(self, region: Window, side: int, progress: Progress, workers: Workers) -> Result:
        self._region, self._misfit = region, Misfit((len(region[0]), len(region[1])))
        result = super().in_tiles(region, side, progress, workers)
        fit = self._misfit.fit(self.diagnosis.photons.pixel_share, self.given.gain is not None)
        remarks, warnings = [*result.remarks, str(fit)], result.warnings + fit.warnings
        return replace(result, remarks=remarks, warnings=warnings, fit=fit)

    @cached_property
    def recipes(self) -> dict[int, Recipe]:
        """Even under a point, there is a background to take away."""
        found, method = self.diagnosis, _fitted(self.diagnosis, self.given)
        counts = Poisson(found.recorded_share)
        model: Likelihood = counts
        if method.is_prior and not method.stops_early:
            noise = method.assumed_noise(self.given.options.strength)
            model = AnscombeGaussian.of(counts, found.levels.usual, noise)
        used = map(leaving_room, found.kernels) if found.has_subpixel_points else found.kernels
        groups = [ChannelGroup(slice(None), model, method)]
        return {n: Recipe(kernel, groups, _MARGIN_NOISE) for n, kernel in enumerate(used)}

    def tile(self, window: Window, parts: Iterator[tuple[Patch, Solved]]) -> Tensor:
        """The background stays, unless the user has called the samples counts."""
        old = self.image.read(window)
        tile, light, dark = old.clone(), torch.zeros_like(old), old.new_zeros(()).expand_as(old)
        for patch, solved in parts:
            assert solved.light is not None
            self.mix(tile, window, patch, patch.cut(self.in_samples(solved.scene)), old)
            self.mix(light, window, patch, patch.cut(solved.light), dark)
        self._misfit.add(shifted(window, self._region), self.observation.read(window), light)
        if self.given.options.is_poisson:
            sky = self.diagnosis.background.over(window) / self.image.full_scale
            return tile.sub_(sky.to(tile.dtype).to(tile.device)).clamp_min_(0)
        is_positive = self.given.method.is_prior and self.diagnosis.levels.least.min() >= 0
        return tile.clamp_min_(0) if is_positive else tile


def iterations_of(found: Measurement, given: Given) -> int | None:
    """How many a method that stops early takes; None for any other."""
    return _fitted(found, given).count if found.is_blurred else None


def _fitted(found: Measurement, given: Given) -> Method:
    conditions = Conditions(
        pixels=math.prod(found.untouched.shape),
        effort=given.options.effort,
        strength=given.options.strength,
        depth_step=found.depth_step,
        best_iterations=found.iterations,
        fixed_iterations=given.iterations,
    )
    return given.method.fitted_to(conditions)
