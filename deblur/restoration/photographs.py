"""The restoration of a photograph: at a reduced size if that loses nothing, and verified."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from deblur.diagnosis.findings import Photograph
from deblur.diagnosis.noise.spectral import LEAST_NOISE
from deblur.diagnosis.observation import Sample
from deblur.diagnosis.tone.linear_light import has_tone_curve
from deblur.feasibility import kernels
from deblur.formation.raster import Window, as_slices, shifted
from deblur.formation.tone import Curve
from deblur.priors.method import VERY_LARGE, Conditions
from deblur.restoration.by_kernel import KernelRestorer
from deblur.restoration.flux import without_negatives
from deblur.restoration.likelihoods import Gaussian, Solved
from deblur.restoration.matting import composited
from deblur.restoration.recipe import ChannelGroup, Recipe
from deblur.restoration.verifier import faded
from deblur.restoration.window import Patch

_MOST_NOISE = 0.11  # As a share of the span; the priors were fitted up to this.
_NO_WHITE = 1.2  # An image that passes this has no upper bound.
_BEYOND_WHITE = 1.1  # Of the brightest sample: the most that is enlarged of a clipped light.
_MUCH_NARROWER = 0.45  # Pixels under such a kernel would ring if they were fitted with this one.
# Under a longer kernel or less noise, a rough guess at the margin rings far into the picture.
_SHORT_KERNEL = 21  # Pixels, at the working scale.
_ENOUGH_NOISE = 0.005  # As a share of the range.
# Of the Richardson–Lucy that finds lamps. A rough kernel cannot gather one to a point.
_HIGHLIGHT_ITERATIONS = {"best": 40, "normal": 40, "quick": 16}
_IF_ROUGH = {"normal": 24}


class PhotographRestorer(KernelRestorer[Photograph]):
    """Noise with a spectrum, on values that may have a tone curve."""

    @property
    def reduction(self) -> int:
        return min(self._reductions)

    @cached_property
    def recipes(self) -> dict[int, Recipe]:
        """Under a point, the picture stays as it is."""
        found = self.diagnosis.kernels
        return {n: self._recipe(n) for n, each in enumerate(found) if not kernels.is_point(each)}

    def sample(self, patch: Patch) -> Sample:
        """Without the pixels that a much narrower kernel blurred."""
        sample, field, widths = super().sample(patch), self.diagnosis.field, self._widths
        narrower = [
            n for n, x in enumerate(widths) if x < _MUCH_NARROWER * widths[patch.kernel_index]
        ]
        if field is None or not narrower:
            return sample
        step = self.recipes[patch.kernel_index].reduction
        window = patch.read[0][::step], patch.read[1][::step]
        is_theirs = field.stretched(field.weights[narrower].sum(0), window) > 0.5
        return sample.hiding(
            (is_theirs & (field.weights_in(window, patch.kernel_index) == 0))[None]
        )

    def tile(self, window: Window, parts: Iterator[tuple[Patch, Solved]]) -> Tensor:
        """A prior's result for an image that is not negative is not negative either."""
        tile, levels = self.image.read(window), self.diagnosis.levels
        old = tile.clone() if self.diagnosis.field else tile
        for patch, solved in parts:
            scene, step = (
                self._enlarged(solved.scene, patch),
                self.recipes[patch.kernel_index].reduction,
            )
            if (safe := solved.share) is not None:
                if step > 1:
                    safe = interpolate(safe[None], scale_factor=step, mode="bilinear")[0]
                seen = old[:, *as_slices(shifted(patch.kept, window))]
                scene = faded(seen, scene, patch.cut(safe))
            self.mix(tile, window, patch, scene, old)
        if not (self.given.method.is_prior and levels.least.min() >= 0):
            return tile
        if has_tone_curve(levels) or tile.min() >= 0:
            return tile.clamp_min_(0)
        return without_negatives(tile, self.diagnosis.kernel)

    def _enlarged(self, scene: Tensor, patch: Patch) -> Tensor:
        found, reduction = self.diagnosis, self.recipes[patch.kernel_index].reduction
        scene = self.in_samples(scene)
        if reduction > 1:
            if found.clipping.white.isfinite().any():  # Or a lamp would get a black ring.
                scene = scene.minimum(_BEYOND_WHITE * found.levels.peak.to(scene))
            scene = interpolate(scene[None], scale_factor=reduction, mode="bicubic")[0]
        if found.ground is not None:
            window = patch.read
            valid = torch.from_numpy(~found.untouched.read(window))
            subject = valid & ~torch.from_numpy(found.ground.read(window))
            kernel = kernels.rescaled(found.kernel, found.kernel_scale)
            curve = Curve(table=found.levels.tone_table) if found.linear else None
            scene = scene[:, : len(window[0]), : len(window[1])]
            scene = composited(scene, self.image.read(window), subject, valid, kernel, curve)
        return patch.cut(scene)

    def _recipe(self, part: int) -> Recipe:
        found, method, options = self.diagnosis, self.given.method, self.given.options
        levels, reduction, effort = found.levels, self._reductions[part], options.effort
        kernel = kernels.rescaled(found.kernels[part], found.kernel_scale / reduction)
        noises = list(zip(levels.groups, found.noises, strict=True))
        if method.takes_any_channels:
            noises = [(slice(None), max(found.noises, key=lambda n: float(n.deviation.max())))]
        lamps = (_HIGHLIGHT_ITERATIONS | (_IF_ROUGH if found.is_rough else {}))[effort]
        has_wide_lamps = (
            effort != "best" and math.prod(self.image.shape) >= VERY_LARGE * reduction**2
        )
        white, models = 1 if levels.peak.max() < _NO_WHITE else torch.inf, []
        for channels, noise in noises:
            noise = noise.with_error_floor().reduced(reduction)
            noise = noise.scaled(method.assumed_noise(options.strength)).at_least(LEAST_NOISE)
            contrast = min(1.0, _MOST_NOISE / float(noise.level_under(kernel)))
            black, span = levels.black[channels], levels.span[channels] / contrast
            curve = Curve(black, span, levels.tone_table) if found.linear else None
            model = Gaussian(
                noise.scaled(contrast), contrast, curve, lamps, found.is_doubted, has_wide_lamps
            )
            models.append((channels, model, (-black[None] / span, (white - black[None]) / span)))
        least = min(float(model.noise.level_under(kernel)) for _, model, _ in models)
        conditions = Conditions(
            pixels=math.prod(self.image.shape),
            effort=effort,
            strength=options.strength,
            is_well_conditioned=max(kernel.shape) <= _SHORT_KERNEL and least > _ENOUGH_NOISE,
            is_rough=found.is_rough,
        )
        groups = [
            ChannelGroup(channels, model, method.fitted_to(replace(conditions, bounds=bounds)))
            for channels, model, bounds in models
        ]
        is_narrow = effort != "best" and conditions.pixels >= VERY_LARGE
        return Recipe(kernel, groups, least, reduction, found.is_doubted, is_narrow)

    @property
    def _reductions(self) -> list[int]:
        found = self.diagnosis.reductions
        return found if self.given.method.is_prior else [1] * len(found)

    @cached_property
    def _widths(self) -> list[float]:
        return [kernels.widths(kernel)[1] for kernel in self.diagnosis.kernels]
