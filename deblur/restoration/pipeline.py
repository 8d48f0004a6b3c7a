"""The restoration of one image, from its settings to its result."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deblur import kernels
from deblur.errors import InputError, require_between, require_choice
from deblur.restoration import tiles
from deblur.restoration.blind.estimate import Estimate, estimate
from deblur.restoration.levels import LEAST_NOISE, MOST_NOISE, Levels
from deblur.restoration.methods import deconvolve
from deblur.restoration.noise import estimate_noise
from deblur.restoration.raster import Raster, Window
from deblur.solvers.base import Solver

BOUNDARIES = ("unknown", "circular")
_OUT_OF_MEMORY = ("out of memory", "ALLOC_FAILED", "can't allocate memory")


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """What `restore` documents, checked. `kernel` sums to 1, or is None to be estimated."""

    method: Solver
    kernel: Tensor | None = None
    kernel_size: int | None = None
    noise: float | None = None
    boundary: str = "unknown"
    strength: float = 1.0
    tile: int | None = None

    def __post_init__(self) -> None:
        require_choice("boundary", self.boundary, BOUNDARIES)
        require_between("strength", self.strength, 0)
        if self.noise is not None:
            require_between("noise", self.noise, 0, allow_low=True)
        if self.tile is not None:
            require_between("tile", self.tile, tiles.SMALLEST_TILE, allow_low=True)
        if self.kernel_size is not None and self.kernel is not None:
            raise InputError("a kernel size is for estimating the kernel; drop it or the kernel")


@dataclass(frozen=True, eq=False)
class Outcome:
    """A restored raster, what it was restored with, and the estimate if there was one."""

    raster: Raster
    kernel: Tensor
    noise: float
    estimate: Estimate | None


@torch.no_grad()
def restore_raster(
    source: Raster,
    settings: Settings,
    region: Window | None = None,
    progress: Callable[[float], object] = lambda share: None,
) -> Outcome:
    """Restore `region` of an image, with the scale, kernel and noise of the whole."""
    region, levels, found = region or source.whole, Levels.of(source), None
    kernel = settings.kernel
    if kernel is None:
        found = estimate(source, levels, settings.kernel_size)
        kernel = found.kernel
    if settings.boundary == "circular":
        kernels.require_fit(kernel, (source.samples.shape[1], source.samples.shape[2]))
    noise = estimate_noise(source, levels, kernel) if settings.noise is None else settings.noise
    if not levels.span or kernels.is_point(kernel):
        return Outcome(source.copy_of(region), kernel, noise, found)

    assumed = noise / settings.strength
    levels = replace(levels, span=max(levels.span, assumed / MOST_NOISE))
    tiling = _Tiling(
        source, region, settings, kernel, levels, max(assumed / levels.span, LEAST_NOISE)
    )
    return Outcome(tiling.run(progress), kernel, noise, found)


@dataclass(frozen=True, eq=False)
class _Tiling:
    source: Raster
    region: Window
    settings: Settings
    kernel: Tensor
    levels: Levels
    relative_noise: float

    def run(self, progress: Callable[[float], object]) -> Raster:
        """Halve the tiles for as long as the device runs out of memory."""
        tile = self.settings.tile or tiles.CANVAS
        while tile >= tiles.SMALLEST_TILE:
            try:
                return self._run_with(tile, progress)
            except RuntimeError as error:
                # Only CUDA has an exception class for this.
                if not any(sign in str(error) for sign in _OUT_OF_MEMORY):
                    raise
            torch.cuda.empty_cache()
            tile //= 2
        raise InputError("the device ran out of memory even on the smallest tiles; free some")

    def _run_with(self, tile: int, progress: Callable[[float], object]) -> Raster:
        source, levels, wrap = self.source, self.levels, self.settings.boundary == "circular"
        if self.region == source.whole and max(map(len, self.region)) <= tile:
            rows, columns = ([tiles.Span(axis, axis, 0)] for axis in source.whole)
            circular = wrap
        else:
            margins = tiles.margins(self.kernel, self.relative_noise)
            if self.settings.tile is None:
                tile = tiles.within_canvas(tile, self.kernel, margins)
            rows, columns = (
                tiles.spans(places, len(axis), tile, margin, wrap)
                for places, axis, margin in zip(self.region, source.whole, margins, strict=True)
            )
            circular = False  # A tile of an image that wraps round does not itself wrap.
        kernel = self.kernel.to(source.dtype).to(source.device)

        def restore_tile(image: Tensor) -> Tensor:
            scene = deconvolve(
                (image - levels.black) / levels.span,
                kernel,
                self.relative_noise,
                self.settings.method,
                circular=circular,
                clipped=levels.clipped(image),
            )
            return scene * levels.span + levels.black

        return tiles.map_tiles(source, self.region, (rows, columns), restore_tile, progress)
