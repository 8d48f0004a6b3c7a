"""The second stage: restore any window of a diagnosed image. Nothing is estimated here.

Under a blur that varies, each kernel restores the pixels where it has weight, and the results are
mixed by those weights. That is as exact, to first order, as mixing the kernels.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from deblur import kernels
from deblur.diagnosis.blind.scoring.verifier import at_strength
from deblur.diagnosis.defects.padding import with_rim
from deblur.diagnosis.findings import Diagnosis
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.tone.linear_light import has_tone_curve
from deblur.errors import InputError, is_out_of_memory
from deblur.limits import SMALLEST_TILE
from deblur.notices import Notice
from deblur.options import Options
from deblur.problems.deconvolution import Deconvolution
from deblur.progress import Progress, unwatched
from deblur.raster import Raster, Window, as_slices, shifted, support_of
from deblur.restoration import tiles
from deblur.restoration.flux import FluxLoss, without_negatives
from deblur.restoration.matting import composited
from deblur.restoration.methods import NAMED_PRIORS, method_for
from deblur.restoration.misfit import Fit, Misfit
from deblur.restoration.recipe import Recipe
from deblur.restoration.subproblem import Subproblem, Workers, in_turn
from deblur.solvers.base import Solver
from deblur.tone import Curve

_MUCH_NARROWER = 0.45  # Pixels under such a kernel would ring if they were fitted with this one.
_BEYOND_WHITE = 1.1  # Of the brightest sample: the most that is enlarged of a clipped light.
_ONE_CANVAS = 1.05  # An oblong picture of about a canvas's area is not cut, as overlaps cost much.
_MOST_CONCURRENCY, _CANVASES_AT_ONCE = 4, 1.3


class Restored(NamedTuple):
    """The pixels, warnings of light that was lost, and a measurement's check."""

    raster: Raster
    warnings: list[Notice]
    fit: Fit | None = None


@torch.no_grad()
def restore_window(
    source: Raster,
    diagnosis: Diagnosis,
    options: Options,
    window: Window | None = None,
    progress: Progress = unwatched,
    workers: Workers = in_turn,
) -> Restored:
    """The restored `window`, by default the whole image."""
    region, source = window or source.whole, source.with_gaps_at(diagnosis.fill_values)
    source, kind = (
        replace(source, spans=diagnosis.spans),
        options.result_type(diagnosis.is_measurement),
    )
    if not diagnosis.is_blurred:
        return Restored(source.copy_of(region, kind), [])
    if diagnosis.has_label_channel:
        picture, rest = source.without_last_channel(), replace(diagnosis, has_label_channel=False)
        restored = restore_window(picture, rest, options, window, progress, workers)
        result = source.copy_of(region, kind)
        result.samples[:-1] = restored.raster.samples  # type: ignore[assignment]
        return restored._replace(raster=result)
    inside = source if source.spans is None else replace(source, spans=with_rim(source.spans))
    restored = _Restorer(inside, diagnosis, options, workers).run(region, progress)
    result = restored.raster
    for band in source.bands(region):
        # As they were, they would hold a background that the rest of the result has lost.
        if diagnosis.kept and not options.is_poisson:
            result.take_from(source, band, shifted(band, region), diagnosis.kept.read(band))
        if (gaps := source.gaps(band)) is not None:
            result.take_from(source, band, shifted(band, region), gaps.numpy())
    return restored


@dataclass(frozen=True)
class _Patch:
    """What one kernel reads, and what is kept of its result."""

    part: int
    read: Window
    kept: Window


@dataclass(frozen=True, eq=False)
class _Restorer:
    source: Raster
    diagnosis: Diagnosis
    options: Options
    workers: Workers

    def run(self, region: Window, progress: Progress) -> Restored:
        """Halve the tiles for as long as the device runs out of memory."""
        tile = self.options.tile or tiles.canvas_on(self.source.device)
        while tile >= SMALLEST_TILE:
            try:
                return self._run_with(region, tile, progress)
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
            torch.cuda.empty_cache()
            tile //= 2
        raise InputError("the device ran out of memory even on the smallest tiles; free some")

    def _run_with(self, region: Window, tile: int, progress: Progress) -> Restored:
        layout = self._layout(region, tile)
        plans = {
            (rows.kept, columns.kept): list(self._patches((rows.kept, columns.kept)))
            for rows, columns in product(*layout)
        }
        patches = [patch for plan in plans.values() for patch in plan]
        solved = self.workers(
            map(partial(self._subproblem, concurrency=self._concurrency(patches, tile)), patches)
        )
        results = enumerate(solved, 1)
        photons, kind = (
            self.diagnosis.photons,
            self.options.result_type(self.diagnosis.is_measurement),
        )
        result = self.source.blank(len(region[0]), len(region[1]), kind)
        loss = FluxLoss(result, self.diagnosis)
        misfit = None if self.diagnosis.photons is None else Misfit(result.shape)

        def restored(window: Window) -> Tensor:
            image = self.source.read(window)
            original = image.clone() if self.diagnosis.field else image
            light = None if misfit is None else torch.zeros_like(image)
            for patch, (done, (scene, blurred, safe, _)) in zip(
                plans[window], results, strict=False
            ):
                place, scene = as_slices(shifted(patch.kept, window)), self._enlarged(scene, patch)
                if safe is not None:
                    scene = at_strength(original[:, *place], scene, self._within(safe, patch))
                weight: Tensor | float = 1.0
                if self.diagnosis.field is None:
                    image[:, *place] = scene
                else:
                    weight = (
                        self.diagnosis.field.weights_in(patch.kept, patch.part).float().to(scene)
                    )
                    image[:, *place].addcmul_(scene.sub_(original[:, *place]), weight)
                if light is not None and blurred is not None:
                    light[:, *place] += (
                        weight * blurred[:, *as_slices(shifted(patch.kept, patch.read))]
                    )
                progress(done / len(patches))
            if misfit is not None and light is not None:
                misfit.add(shifted(window, region), self._observation.read(window), light)
            if self.options.is_poisson and (sky := self.diagnosis.background) is not None:
                image -= (
                    (sky.over(window) / self.source.full_scale).to(image.dtype).to(image.device)
                )
            loss.add(image := self._non_negative(image))
            return image

        with closing(solved):
            tiles.map_tiles(result, region, layout, restored)
        fit = None
        if misfit is not None and photons is not None:
            fit = misfit.fit(photons.pixel_share, self.options.gain is not None)
        return Restored(result, loss.warnings() + (fit.warnings if fit else []), fit)

    def _concurrency(self, patches: list[_Patch], tile: int) -> int:
        """As many as fill one canvas. A user's method may not be safe to run on two threads."""
        is_ours = type(self._method) in NAMED_PRIORS.values()
        if (
            not (patches and is_ours and self.source.device.type == "cpu")
            or self.diagnosis.is_volume
        ):
            return 1
        largest = max(
            len(patch.read[0]) * len(patch.read[1]) / self._recipes[patch.part].reduction ** 2
            for patch in patches
        )
        return max(
            1, min(len(patches), _MOST_CONCURRENCY, int(_CANVASES_AT_ONCE * tile**2 / largest))
        )

    @cached_property
    def _method(self) -> Solver:
        return method_for(self.options, self.diagnosis.is_measurement, self.diagnosis.is_volume)

    def _non_negative(self, image: Tensor) -> Tensor:
        """A prior's result for an image that is not negative is not negative either."""
        levels, is_prior = self.diagnosis.levels, self._method.problem_type is Deconvolution
        if not (self.options.is_poisson or (is_prior and levels.least.min() >= 0)):
            return image
        if has_tone_curve(levels) or self.diagnosis.photons is not None or image.min() >= 0:
            return image.clamp_min_(0)
        return without_negatives(image, self.diagnosis.kernel)

    def _layout(self, region: Window, tile: int) -> tuple[list[tiles.Span], list[tiles.Span]]:
        recipes = self._recipes.values()
        is_chosen = self.options.tile is not None
        if (
            not is_chosen
            and not self.diagnosis.is_volume
            and math.prod(map(len, region)) <= _ONE_CANVAS * tile**2
        ):
            tile = max(map(len, region))
        elif not is_chosen:
            tile = min(recipe.tile_within(tile, len(self.source.samples)) for recipe in recipes)
        if max(map(len, region)) <= tile:
            return [tiles.Span(region[0], 0)], [tiles.Span(region[1], 0)]
        rows, columns = (
            tiles.spans(places, tile, min(r.margins[axis] * r.reduction for r in recipes))
            for axis, places in enumerate(region)
        )
        return rows, columns

    def _patches(self, window: Window) -> Iterator[_Patch]:
        field, untouched = self.diagnosis.field, self.diagnosis.kept
        for part, recipe in self._recipes.items():
            kept = window if field is None else support_of(field.weights_in(window, part), window)
            if kept and untouched and not self.options.is_poisson:
                kept = support_of(torch.from_numpy(~untouched.read(kept)), kept)
            if kept == self.source.whole:
                yield _Patch(part, kept, kept)
            elif kept:
                rows, columns = (
                    tiles.reach(places, length, margin, self.options.is_circular, recipe.reduction)
                    for places, length, margin in zip(
                        kept, self.source.shape, recipe.margins, strict=True
                    )
                )
                yield _Patch(part, (rows, columns), kept)

    def _subproblem(self, patch: _Patch, concurrency: int) -> Subproblem:
        recipe = self._recipes[patch.part]
        sample = self._observation.read_reduced(patch.read, recipe.reduction)
        if (sharper := self._sharper_pixels(patch, recipe.reduction)) is not None:
            sample = sample.hiding(sharper[None])
        # A tile of an image that wraps round does not itself wrap.
        circular = self.options.is_circular and patch.read == self.source.whole
        return Subproblem(recipe, sample, circular, concurrency)

    def _sharper_pixels(self, patch: _Patch, reduction: int) -> Tensor | None:
        if (field := self.diagnosis.field) is None or self.diagnosis.photons is not None:
            return None
        widths = self._widths
        narrower = [
            n for n, width in enumerate(widths) if width < _MUCH_NARROWER * widths[patch.part]
        ]
        if not narrower:
            return None
        window = patch.read[0][::reduction], patch.read[1][::reduction]
        theirs = field.stretched(field.weights[narrower].sum(0), window)
        return (theirs > 0.5) & (field.weights_in(window, patch.part) == 0)

    def _enlarged(self, scene: Tensor, patch: _Patch) -> Tensor:
        levels, reduction = self.diagnosis.levels, self._recipes[patch.part].reduction
        scene = scene.mul_(levels.span.to(scene)).add_(levels.black.to(scene))
        if reduction > 1:
            if self.diagnosis.clipping.white.isfinite().any():  # Or a lamp would get a black ring.
                scene = scene.minimum(_BEYOND_WHITE * levels.peak.to(scene))
            scene = interpolate(scene[None], scale_factor=reduction, mode="bicubic")[0]
        if self.diagnosis.ground is not None:
            scene = self._on_ground(
                scene[:, : len(patch.read[0]), : len(patch.read[1])], patch.read
            )
        return scene[:, *as_slices(shifted(patch.kept, patch.read))]

    def _within(self, strength: Tensor, patch: _Patch) -> Tensor:
        if (reduction := self._recipes[patch.part].reduction) > 1:
            strength = interpolate(strength[None], scale_factor=reduction, mode="bilinear")[0]
        return strength[:, *as_slices(shifted(patch.kept, patch.read))]

    def _on_ground(self, scene: Tensor, window: Window) -> Tensor:
        found = self.diagnosis
        assert found.ground is not None
        valid, ground = (
            torch.from_numpy(x) for x in (~found.kept.read(window), found.ground.read(window))
        )
        kernel = kernels.rescaled(found.kernel, found.kernel_scale)
        curve = Curve(table=found.levels.tone_table) if found.linear else None
        return composited(scene, self.source.read(window), valid & ~ground, valid, kernel, curve)

    @cached_property
    def _observation(self) -> Observation:
        found = self.diagnosis
        ignored = found.kept | found.repaired | (found.ground or found.kept)
        return Observation(
            self.source,
            found.levels,
            found.clipping,
            ignored,
            found.background,
            found.fringes,
            found.diffuse,
        )

    @cached_property
    def _widths(self) -> list[float]:
        return [kernels.widths(kernel)[1] for kernel in self.diagnosis.kernels]

    @cached_property
    def _recipes(self) -> dict[int, Recipe]:
        """A delta kernel needs none: a photograph stays as it is there."""
        is_counted, found = self.diagnosis.photons is not None, self.diagnosis.kernels
        parts = (n for n, each in enumerate(found) if is_counted or not kernels.is_point(each))
        return {part: Recipe.of(self.diagnosis, self.options, part) for part in parts}
