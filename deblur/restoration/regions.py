"""The restoration of a photograph whose regions each have a blur of their own.

It may be done on a reduced copy. Only the change is enlarged, so the finest detail is kept.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from deblur.diagnosis.findings import Photograph
from deblur.diagnosis.observation import Sample
from deblur.diagnosis.tone.linear_light import has_tone_curve
from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.operators.motion import most_stored_pixels
from deblur.feasibility.operators.sampling import Mask
from deblur.formation.neighbourhoods import dilated, local_mean
from deblur.formation.raster import Window, as_slices, shifted, support_of
from deblur.formation.regional_blur import RegionalBlur
from deblur.formation.tone import Curve
from deblur.priors.learned import LearnedPrior
from deblur.priors.method import Conditions, Method
from deblur.priors.packaged import packaged
from deblur.priors.repair import GRID, ROUNDS, RepairNetwork, RoughBlur
from deblur.restoration.inverting import inverted
from deblur.restoration.likelihoods import Solved
from deblur.restoration.subproblem import Subproblem
from deblur.restoration.texture import with_lost_texture
from deblur.restoration.window import Patch, Restorer

_ROUNDS = {"quick": 3, "normal": ROUNDS, "best": ROUNDS + 3}
# In reduced pixels: how far past a moving region its smear is mended, and the fade from there.
_SMEAR, _FEATHER = 10, 4
_POINT, _SOFT = 0.6, 1.1  # Mean radii in pixels: left as it is, and restored in full.
_LENS_STRENGTH = 2.3  # The network doubts a map of defocus more than real lenses call for.
_LEAST_MARGIN = 32  # Reduced pixels; about as far as the network sees.
_CANVAS_SHARE = 0.62  # Of a kernel's canvas, since the operator's matrices need memory too.


@dataclass(frozen=True, eq=False)
class RegionRecipe:
    """All that it takes to restore one window, but for its pixels.

    Attributes
    ----------
    blur
        That of the window, reduced.
    groups
        The channels that are restored together, and the deviation of their noise.
    black, span
        These take a sample back to the values that its file stores, if those have a tone curve.
    is_doubted
        Whether the repair network restores it; or, under another prior, says what to believe.
    """

    blur: RegionalBlur
    groups: list[tuple[slice, float]]
    black: Tensor
    span: Tensor
    method: Method
    conditions: Conditions
    curve: Curve | None
    is_doubted: bool

    def restore(self, sample: Sample, circular: bool) -> Solved:
        """The change to a reduced window, as the levels would have normalised it."""
        change, span = torch.zeros_like(sample.image), self.span.to(sample.image)
        stored = replace(sample, image=sample.image * span + self.black.to(span))
        self.blur.to(sample.image)
        for channels, noise in self.groups:
            part = stored.of_channels(channels)
            if not self.is_doubted:
                scene = self._trusted(part, noise)
            elif self.method == LearnedPrior():
                scene, residual, _ = self._repaired(part)
                if self.blur.radii is None:
                    scene = with_lost_texture(part.image, scene, residual, noise)
            else:
                scene = self._by_method(*self._agreeing(part, noise))
            change[channels] = (scene - part.image) / span[channels]
        return Solved(change * self._share().to(change) if self.is_doubted else change)

    def _trusted(self, sample: Sample, noise: float) -> Tensor:
        """A blur of linear light is fitted twice: the first scene shows what the curve added."""
        scene = self._by_method(sample, noise)
        if self.curve is not None:
            blur, curve, lit = self._operator, self.curve.to(scene), scene.relu()
            added = curve.from_light(blur(curve.to_light(lit))) - blur(lit)
            scene = self._by_method(replace(sample, image=sample.image - added), noise)
        return scene

    def _by_method(self, sample: Sample, noise: float) -> Tensor:
        known = ~sample.unreliable
        operator = self._operator if known.all() else Mask(known) @ self._operator
        return inverted(operator, sample.image * known, noise, self.method, self.conditions)

    def _agreeing(self, sample: Sample, noise: float) -> tuple[Sample, float]:
        """Data that the blur can explain, and their noise. At a rim they are the network's."""
        scene, residual, error = self._repaired(sample)
        noise = max(noise, float(error.median()))
        trust = (noise / error).square().clamp_max(1)
        return Sample(self._operator(scene) + trust * residual, None, None, None), noise

    def _repaired(self, sample: Sample) -> list[Tensor]:
        """The network's scene, its residual, and the model's error r."""
        channels, height, width = sample.image.shape
        room = 0, -width % GRID, 0, -height % GRID

        def framed(planes: Tensor, count: int) -> Tensor:
            return pad(planes.float(), room, "replicate").expand(1, count, -1, -1)

        window = range(height + room[3]), range(width + room[1])
        known = None if sample.unknown is None else framed(~sample.unknown.any(0, True), 1)
        regions = self.blur.reduced(window).to(sample.image.device, torch.float32)
        blur = RoughBlur.of(framed(sample.image, 3), regions, known)
        network = packaged(RepairNetwork, "repair", sample.image.device)
        strength = self.conditions.strength * (1 if regions.radii is None else _LENS_STRENGTH)
        scene, errors = network.restored(blur, _ROUNDS[self.conditions.effort], strength)
        found = (
            scene,
            blur.observed - blur.blurred(scene),
            interpolate(errors[:, 1:], scale_factor=2),
        )
        parts = (each[0, :, :height, :width].to(sample.image.dtype) for each in found)
        return [each if channels == 3 else each.mean(0, keepdim=True) for each in parts]

    @cached_property
    def _operator(self) -> LinearOperator:
        return self.blur.operator()

    def _share(self) -> Tensor:
        """Ground that stood still comes back as it was, and so does what is in focus."""
        sizes = self.blur.sizes((range(self.blur.shape[0]), range(self.blur.shape[1])))[None]
        if self.blur.radii is not None:
            return ((sizes - _POINT) / (_SOFT - _POINT)).clamp(0, 1)
        near = dilated((sizes > 0).float(), _SMEAR)
        return local_mean(near, 2 * _FEATHER + 1)


@dataclass(frozen=True)
class _Tiling:
    margins: list[int]
    reduction: int
    most_pixels: float

    def tile_within(self, canvas: int, planes: int) -> int:
        side = int(min(_CANVAS_SHARE * canvas, self.most_pixels**0.5))
        return self.reduction * max(side // 3, side - 2 * max(self.margins))


class RegionRestorer(Restorer[Photograph]):
    """Each tile gets its own part of the blur, and still ground gets no tile."""

    @cached_property
    def tilings(self) -> dict[int, _Tiling]:
        reduction = self._blur.reduction
        length = self._blur.longest / reduction
        most = most_stored_pixels(length) if self._blur.radii is None else math.inf
        return {0: _Tiling([_LEAST_MARGIN + round(length)] * 2, reduction, most)}

    @property
    def reduction(self) -> int:
        return self._blur.reduction

    def support(self, window: Window, part: int) -> Window | None:
        if not self.diagnosis.is_doubted:
            return window
        step = self._blur.reduction
        wider = self.image.around(window, reach := step * (_SMEAR + _FEATHER + 1))
        found = support_of(self._blur.sizes(wider), (wider[0][::step], wider[1][::step]))
        if found is None:
            return None
        rows, columns = (
            range(max(whole.start, axis[0] - reach), min(whole.stop, axis[-1] + step + reach))
            for axis, whole in zip(found, window, strict=True)
        )
        return (rows, columns) if rows and columns else None

    def subproblem(self, patch: Patch, concurrency: int) -> Subproblem:
        found, options = self.diagnosis, self.given.options
        levels = found.levels
        black, span = levels.black, levels.span
        if not has_tone_curve(levels):
            black, span = torch.zeros_like(black), torch.ones_like(span)
        noises = (float(each.deviation.max()) for each in found.noises)
        groups = [(x, n * float(span[x.start])) for x, n in zip(levels.groups, noises, strict=True)]
        recipe = RegionRecipe(
            self._blur.reduced(patch.read),
            groups,
            black,
            span,
            self.given.method,
            Conditions(
                pixels=self.image.shape[0] * self.image.shape[1],
                effort=options.effort,
                strength=options.strength,
            ),
            Curve(table=levels.tone_table) if found.linear else None,
            found.is_doubted,
        )
        sample = self.observation.read_reduced(patch.read, self._blur.reduction)
        return Subproblem(recipe, sample, False, concurrency)

    def tile(self, window: Window, parts: Iterator[tuple[Patch, Solved]]) -> Tensor:
        tile, levels, step = self.image.read(window), self.diagnosis.levels, self._blur.reduction
        for patch, solved in parts:
            change = solved.scene * levels.span.to(tile)
            if step > 1:
                change = interpolate(change[None], scale_factor=step, mode="bicubic")[0]
            tile[:, *as_slices(shifted(patch.kept, window))] += patch.cut(change)
        return (
            tile.clamp_min_(0) if self.given.method.is_prior and levels.least.min() >= 0 else tile
        )

    @property
    def _blur(self) -> RegionalBlur:
        assert self.diagnosis.regions is not None
        return self.diagnosis.regions
