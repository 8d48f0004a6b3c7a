"""A blur that differs from region to region, as a diagnosis finds it and a file stores it."""

import math
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from deblur.feasibility import kernels
from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.operators.motion import MotionBlur
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.raster import Window
from deblur.ground.errors import InputError

_DEPTH_CELL = 8  # Pixels of the reduced picture. Defocus is held no finer.
_LEAST_SHARE = 0.08  # A disk that no cell needs so much is left out, which saves its FFTs.
_SAMPLED_CELLS = 100  # Each way.


class RegionalBlur(LinearOperator):
    """A straight motion, or a mixture of disks, for each square cell of a picture.

    Parameters
    ----------
    maps
        ``(2, rows, columns)`` motions, as for `MotionBlur`; or each disk's share of each cell.
    cell
        A cell's side in pixels. The first starts at the picture's corner.
    radii
        Those of the disks, in pixels; None for motion.
    reduction
        How many times smaller the picture is restored.
    gamma
        The power that takes the picture's values to what was blurred.
    """

    maps: Tensor

    def __init__(
        self,
        maps: Tensor,
        shape: tuple[int, int],
        cell: int = 1,
        radii: tuple[float, ...] | None = None,
        reduction: int = 1,
        gamma: float = 1.0,
    ) -> None:
        super().__init__()
        planes, diagonal = 2 if radii is None else len(radii), math.hypot(*shape)
        if not (1 <= reduction <= min(shape) and 1 <= cell <= diagonal and 1 <= gamma <= 3):
            raise InputError("the blur's cell, reduction or gamma is out of range")
        if maps.shape != (planes, *(math.ceil(length / cell) for length in shape)):
            raise InputError(f"maps of {tuple(maps.shape)} do not cover {shape} in cells of {cell}")
        if not all(abs(size) <= diagonal for size in (float(maps.abs().max()), *(radii or ()))):
            raise InputError("the blur must be finite, and no longer than the image's diagonal")
        self.register_buffer("maps", maps)
        self.shape, self.cell, self.radii = shape, cell, radii
        self.reduction, self.gamma = reduction, gamma

    def forward(self, x: Tensor) -> Tensor:
        return self._remembered_parts(x, self.operator)(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._remembered_parts(y, self.operator).adjoint(y)

    def operator(self) -> MotionBlur | VaryingBlur:
        """At full size."""
        whole = range(self.shape[0]), range(self.shape[1])
        if self.radii is None:
            return MotionBlur(self._sampled(whole, 1))
        used = self.maps.amax((1, 2)) > _LEAST_SHARE
        disks = [kernels.disk(r).to(self.maps) for r, x in zip(self.radii, used, strict=True) if x]
        return VaryingBlur(disks, self._sampled(whole, self.cell)[used] + 1e-6, self.shape)

    def reduced(self, window: Window) -> Self:
        """That of a window of the picture, once `reduction` times smaller."""
        step = self.reduction
        shape = math.ceil(len(window[0]) / step), math.ceil(len(window[1]) / step)
        if self.radii is None:
            return type(self)(self._sampled(window, step) / step, shape, gamma=self.gamma)
        shares, radii = self._sampled(window, step * _DEPTH_CELL), (r / step for r in self.radii)
        return type(self)(shares, shape, _DEPTH_CELL, tuple(radii), gamma=self.gamma)

    def sizes(self, window: Window | None = None) -> Tensor:
        """The motion's length or the mean radius: by cell, or by reduced pixel of a window."""
        maps = self.maps if window is None else self._sampled(window, self.reduction)
        if self.radii is None:
            return torch.hypot(*maps)
        return torch.einsum("d,dyx->yx", maps.new_tensor(self.radii), maps)

    def overview(self, side: int) -> Tensor:
        """`sizes` on a grid of at most that side, to be shown."""
        sizes = self.sizes()
        step = math.ceil(max(sizes.shape) / side)
        return sizes[::step, ::step].cpu()

    def kernel_at(self, row: int, column: int) -> Tensor:
        """At a pixel."""
        return self._kernel_of(self.maps[:, row // self.cell, column // self.cell])

    def central_kernel(self) -> Tensor:
        """The middle one by size, of the cells that are blurred."""
        step = math.ceil(max(self.maps.shape[1:]) / _SAMPLED_CELLS)
        sizes = self.sizes()
        step = step if sizes[::step, ::step].any() else 1
        maps, sizes = self.maps[:, ::step, ::step].flatten(1), sizes[::step, ::step].flatten()
        blurred = sizes.where(sizes > 0, torch.nan)
        return self._kernel_of(maps[:, blurred.nanmedian(0).indices])

    @cached_property
    def longest(self) -> float:
        """Its greatest extent in pixels."""
        return float(self.sizes().max()) * (1 if self.radii is None else 2)

    def extra_repr(self) -> str:
        return f"{'motion' if self.radii is None else 'defocus'}, shape={self.shape}"

    def _kernel_of(self, values: Tensor) -> Tensor:
        if self.radii is not None:
            return kernels.disk(float(values @ values.new_tensor(self.radii)))
        down, across = values.tolist()
        angle = math.degrees(math.atan2(-down, across))
        return kernels.trimmed(kernels.motion(max(1, math.hypot(down, across)), angle))

    def _sampled(self, window: Window, step: int) -> Tensor:
        """At the middles of squares of that side. Motions are not blended across an outline."""
        rows, columns = (
            (torch.arange(axis.start, axis.stop, step, device=self.maps.device) + step / 2)
            / self.cell
            for axis in window
        )
        height, width = self.maps.shape[1:]
        if self.radii is None:
            band = self.maps[:, rows.long().clamp(0, height - 1)]
            return band[:, :, columns.long().clamp(0, width - 1)]
        grid = torch.stack(torch.meshgrid(columns / width, rows / height, indexing="xy"), -1)
        return grid_sample(self.maps[None], 2 * grid[None] - 1, "bilinear", "border", False)[0]
