"""The second stage: restore any window of a diagnosed image, tile by tile."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from deblur.diagnosis.findings import Diagnosis, Measurement, Photograph
from deblur.diagnosis.given import Given
from deblur.diagnosis.observation import Observation
from deblur.formation.raster import Raster, Window, as_slices, shifted, support_of
from deblur.ground.errors import InputError, is_out_of_memory
from deblur.ground.limits import SMALLEST_TILE
from deblur.ground.progress import Progress
from deblur.restoration import tiles
from deblur.restoration.flux import FluxLoss
from deblur.restoration.likelihoods import Solved
from deblur.restoration.result import Result
from deblur.restoration.subproblem import Subproblem, Workers

Found = TypeVar("Found", Photograph, Measurement)

_ONE_CANVAS = 1.05  # An oblong picture of about a canvas's area is not cut, as overlaps cost much.
_MOST_CONCURRENCY, _CANVASES_AT_ONCE = 4, 1.3


@dataclass(frozen=True)
class Patch:
    """What one of the diagnosis's kernels reads, and what is kept of its result."""

    kernel_index: int
    read: Window
    kept: Window

    def cut(self, values: Tensor) -> Tensor:
        """The kept part of what was read."""
        return values[:, *as_slices(shifted(self.kept, self.read))]


class Tiling(Protocol):
    """How the tiles under one kernel are cut."""

    @property
    def margins(self) -> list[int]:
        """Down and across, in reduced pixels."""

    @property
    def reduction(self) -> int:
        """How many times smaller they are worked on."""

    @property
    def most_pixels(self) -> float:
        """What a tile may hold on any canvas, once reduced."""

    def tile_within(self, canvas: int, planes: int) -> int:
        """The side of the tiles that fill a canvas of so many pixels each way."""


@dataclass(eq=False)
class Restorer(ABC, Generic[Found]):
    """Cuts, solves and blends. A subclass poses each tile, and finishes it."""

    image: Raster
    diagnosis: Found
    given: Given

    @property
    @abstractmethod
    def tilings(self) -> Mapping[int, Tiling]:
        """By the diagnosis's kernels; one that needs none is left out."""

    @abstractmethod
    def support(self, window: Window, part: int) -> Window | None:
        """The part of a window that one of those changes."""

    @abstractmethod
    def subproblem(self, patch: Patch, concurrency: int) -> Subproblem:
        """A patch's work."""

    @abstractmethod
    def tile(self, window: Window, parts: Iterator[tuple[Patch, Solved]]) -> Tensor:
        """The finished window, from the solutions of its patches."""

    def described(self) -> Result:
        """The image as it is, and what can be said before it is restored."""
        found: Diagnosis = self.diagnosis
        remarks = [*found.remarks, *[f"worked at 1/{self.reduction} size"] * (self.reduction > 1)]
        return Result(self.image, found, remarks, self.given.warnings + found.warnings)

    @property
    def reduction(self) -> int:
        """How many times smaller its finest part is worked on."""
        return 1

    @torch.no_grad()
    def restored(self, region: Window, progress: Progress, workers: Workers) -> Result:
        """Halves the tiles for as long as the device runs out of memory."""
        if not self.diagnosis.is_blurred:
            return replace(
                self.described(), image=self.image.copy_of(region, self.given.result_type)
            )
        found: Diagnosis = self.diagnosis
        if isinstance(found, Photograph) and found.has_label_channel:
            rest: Any = replace(found, has_label_channel=False)
            picture = replace(self, image=self.image.without_last_channel(), diagnosis=rest)
            result = picture.restored(region, progress, workers)
            whole = self.image.copy_of(region, self.given.result_type)
            whole.samples[:-1] = result.image.samples  # type: ignore[assignment]
            return replace(result, image=whole)
        side = self.given.options.tile or tiles.canvas_on(self.image.device)
        while side >= SMALLEST_TILE:
            try:
                return self.in_tiles(region, side, progress, workers)
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
            torch.cuda.empty_cache()
            side //= 2
        raise InputError("the device ran out of memory even on the smallest tiles; free some")

    def in_tiles(self, region: Window, side: int, progress: Progress, workers: Workers) -> Result:
        """On canvases of that side."""
        layout = self._layout(region, side)
        windows = [(rows.kept, columns.kept) for rows, columns in product(*layout)]
        plans = {window: list(self._patches(window)) for window in windows}
        patches = [patch for plan in plans.values() for patch in plan]
        concurrency = self._concurrency(patches, side)
        solved = workers(self.subproblem(patch, concurrency) for patch in patches)
        counted = enumerate(solved, 1)
        result = self.image.blank(len(region[0]), len(region[1]), self.given.result_type)
        loss = FluxLoss(result, self.diagnosis)

        def parts(window: Window) -> Iterator[tuple[Patch, Solved]]:
            for patch, (done, each) in zip(plans[window], counted, strict=False):
                yield patch, each
                progress(done / len(patches))

        def finished(window: Window) -> Tensor:
            image = self.tile(window, parts(window))
            if isinstance(self.diagnosis, Photograph) and self.image.is_monochrome:
                image[:3] = image[:3].mean(0)  # The networks would tint it.
            loss.add(image)
            return image

        with closing(solved):
            tiles.map_tiles(result, region, layout, finished)
        for band in self.image.bands(region):
            if self._keeps_pixels:
                untouched = self.diagnosis.untouched.read(band)
                result.take_from(self.image, band, shifted(band, region), untouched)
            if (gaps := self.image.gaps(band)) is not None:
                result.take_from(self.image, band, shifted(band, region), gaps.numpy())
        described = self.described()
        return replace(described, image=result, warnings=described.warnings + loss.warnings())

    @cached_property
    def observation(self) -> Observation:
        """The image as evidence."""
        return self.diagnosis.observation(self.image)

    @property
    def _keeps_pixels(self) -> bool:
        """As they were, masked counts would hold a background that the rest of the result lost."""
        return bool(self.diagnosis.untouched) and not self.given.options.is_poisson

    def _concurrency(self, patches: list[Patch], side: int) -> int:
        """As many as fill one canvas."""
        is_shared = self.given.method.is_thread_safe and self.image.device.type == "cpu"
        if not (patches and is_shared) or self.image.is_volume:
            return 1
        largest = max(
            len(patch.read[0])
            * len(patch.read[1])
            / self.tilings[patch.kernel_index].reduction ** 2
            for patch in patches
        )
        fitting = int(_CANVASES_AT_ONCE * side**2 / largest)
        return max(1, min(len(patches), _MOST_CONCURRENCY, fitting))

    def _layout(self, region: Window, side: int) -> tuple[list[tiles.Span], list[tiles.Span]]:
        tilings, lengths = self.tilings.values(), list(map(len, region))
        if self.given.options.tile is None:
            pixels = math.prod(lengths)
            is_small = not self.image.is_volume and pixels <= _ONE_CANVAS * side**2
            is_small &= all(pixels <= each.most_pixels * each.reduction**2 for each in tilings)
            within = (each.tile_within(side, len(self.image.samples)) for each in tilings)
            side = max(lengths) if is_small else min(within)
        if max(lengths) <= side:
            return [tiles.Span(region[0], 0)], [tiles.Span(region[1], 0)]
        rows, columns = (
            tiles.spans(places, side, min(x.margins[axis] * x.reduction for x in tilings))
            for axis, places in enumerate(region)
        )
        return rows, columns

    def _patches(self, window: Window) -> Iterator[Patch]:
        wraps = self.given.options.is_circular
        for part, tiling in self.tilings.items():
            kept = self.support(window, part)
            if kept and self._keeps_pixels:
                kept = support_of(torch.from_numpy(~self.diagnosis.untouched.read(kept)), kept)
            if kept == self.image.whole:
                yield Patch(part, kept, kept)
            elif kept:
                axes = zip(kept, self.image.shape, tiling.margins, strict=True)
                rows, columns = (tiles.reach(*axis, wraps, tiling.reduction) for axis in axes)
                yield Patch(part, (rows, columns), kept)
