"""A coarse grid over a canvas, on which regions are judged."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from deblur.feasibility.operators.fourier import from_spectrum
from deblur.formation.deconvolution import Deconvolution

_LEAST_CELL = 3  # Pixels; smaller cells hold too few samples to measure an energy.


@dataclass(frozen=True)
class Grid:
    """Cells as wide as the PSF's core. What is left over at the end of an axis is in none."""

    cell: tuple[int, ...]

    @classmethod
    def of(cls, problem: Deconvolution) -> Self:
        """The core is measured on the autocorrelation, whose peak is at the origin."""
        shape, widths = problem.observation.shape[2:], []
        for axis, length in enumerate(shape):
            others = [dim for dim in range(len(shape)) if dim != axis]
            spectrum = problem.transfer_power.mean(others)[: length // 2 + 1]
            profile = from_spectrum(spectrum + 0j, [length])
            width = int((profile > profile[0] / 2).sum()) / math.sqrt(2)
            widths.append(min(length, max(_LEAST_CELL, round(width))))
        return cls(tuple(widths))

    @property
    def size(self) -> int:
        """The pixels in a cell."""
        return math.prod(self.cell)

    def binned(self, values: Tensor) -> Tensor:
        """Each cell's mean."""
        for dim in range(2, values.ndim):  # Faster than pooling, from the outermost in.
            values = self._split(values, dim).mean(dim + 1)
        return values

    def peaks(self, values: Tensor) -> Tensor:
        """Each cell's greatest value."""
        for dim in range(2, values.ndim):
            values = self._split(values, dim).amax(dim + 1)
        return values

    def neighbourhood_sums(self, values: Tensor) -> Tensor:
        """About each pixel, over most of a cell's width."""
        for dim, side in enumerate(self.cell, 2):
            reach, total = max(1, side // 3), values.clone()
            for step in range(1, reach + 1):
                total.add_(values.roll(step, dim)).add_(values.roll(-step, dim))
            values = total
        return values

    def smoothed(self, cells: Tensor) -> Tensor:
        """The mean of each cell and its neighbours."""
        for dim in range(2, cells.ndim):
            cells = (cells + cells.roll(1, dim) + cells.roll(-1, dim)) / 3
        return cells

    def widened(self, cells: Tensor) -> Tensor:
        """The greatest of each cell and its neighbours."""
        for dim in range(2, cells.ndim):
            cells = cells.maximum(cells.roll(1, dim)).maximum(cells.roll(-1, dim))
        return cells

    def local_mean(self, values: Tensor) -> Tensor:
        """Over about three cells each way, at every pixel."""
        return self.enlarged(self.smoothed(self.binned(values)), values)

    def enlarged(self, cells: Tensor, like: Tensor) -> Tensor:
        """By linear interpolation between the cells' centres."""
        for dim, side in list(enumerate(self.cell, 2))[::-1]:
            places = (torch.arange(like.shape[dim], device=like.device) + 0.5) / side - 0.5
            places = places.clamp(0, cells.shape[dim] - 1)
            low, high = (cells.index_select(dim, n.long()) for n in (places.floor(), places.ceil()))
            cells = low.lerp_(high, places.frac().to(like).view(-1, *[1] * (like.ndim - 1 - dim)))
        return cells

    def repeated(self, cells: Tensor, like: Tensor) -> Tensor:
        """Each cell's value at all of its pixels."""
        for dim, side in list(enumerate(self.cell, 2))[::-1]:
            places = torch.arange(like.shape[dim], device=like.device) // side
            cells = cells.index_select(dim, places.clamp_max(cells.shape[dim] - 1))
        return cells

    def _split(self, values: Tensor, dim: int) -> Tensor:
        side = self.cell[dim - 2]
        whole = values.narrow(dim, 0, values.shape[dim] // side * side)
        return torch.unflatten(whole, dim, (-1, side))
