"""Find the part of an image that says most about its blur."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from deblur.restoration.levels import Levels
from deblur.restoration.raster import Raster, Window

_SURVEY_SIDE = 768
_BLOCK = 8
_CLIPPING_PENALTY = 4.0


@dataclass(frozen=True, eq=False)
class Region:
    """``(1, H, W)`` brightness of about unit range, and how much of each pixel is clipped."""

    grey: Tensor
    clipped: Tensor

    @classmethod
    def best_of(cls, raster: Raster, levels: Levels, side: int) -> Self:
        """The best square of at most `side`, found on a survey of bounded size."""
        rows, columns = raster.whole
        step = math.ceil(math.sqrt(len(rows) * len(columns)) / _SURVEY_SIDE)
        survey = cls._read(raster, levels, (rows[::step], columns[::step]))
        top, left = survey._best_corner(math.ceil(side / step))
        top, left = (
            max(0, min(start * step, len(axis) - side))
            for start, axis in ((top, rows), (left, columns))
        )
        region = cls._read(raster, levels, (rows[top : top + side], columns[left : left + side]))
        low, high = torch.aminmax(avg_pool2d(region.grey, 2, ceil_mode=True))
        return cls((region.grey - low) / (high - low).clamp_min(0.1), region.clipped)

    @classmethod
    def _read(cls, raster: Raster, levels: Levels, window: Window) -> Self:
        image = raster.read(window)
        grey = ((image.mean(0, keepdim=True) - levels.black) / levels.span).float()
        clipped = levels.clipped(image)
        return cls(
            grey, torch.zeros_like(grey) if clipped is None else clipped.float().mean(0, True)
        )

    def reduced(self, factor: float) -> Self:
        """The same region, `factor` times smaller."""
        if factor == 1:
            return self
        both = torch.stack((self.grey, self.clipped))
        return type(self)(
            *interpolate(both, scale_factor=1 / factor, mode="bilinear", antialias=True)
        )

    def best(self, side: int) -> Self:
        """Its own best square of at most `side`."""
        top, left = self._best_corner(side)
        window = (..., slice(top, top + side), slice(left, left + side))
        return type(self)(self.grey[window], self.clipped[window])

    def _best_corner(self, side: int) -> tuple[int, int]:
        """Where edges run in all directions, and few pixels are clipped."""
        height, width = self.grey.shape[1:]
        if max(height, width) <= side or min(height, width) < 4 * _BLOCK:
            return 0, 0
        smooth = avg_pool2d(self.grey, 2)  # Halves the noise, which would pass for texture.
        down, along = smooth.diff(dim=1)[:, :, 1:], smooth.diff(dim=2)[:, 1:]
        blocks = avg_pool2d(torch.cat((down * down, along * along, down * along)), _BLOCK // 2)
        lost = avg_pool2d(self.clipped, _BLOCK)[:, : blocks.shape[1], : blocks.shape[2]]
        blocks = blocks * (1 - _CLIPPING_PENALTY * lost).clamp_min(0)
        # The root keeps a few harsh edges from outweighing many fair ones.
        blocks = blocks / (blocks[0] + blocks[1] + 1e-8).sqrt()
        size = [max(1, min(side // _BLOCK, length)) for length in blocks.shape[1:]]
        vertical, horizontal, mixed = avg_pool2d(
            avg_pool2d(blocks, (size[0], 1), 1), (1, size[1]), 1
        )
        weakest = vertical + horizontal - torch.hypot(vertical - horizontal, 2 * mixed)
        row, column = divmod(int(weakest.argmax()), weakest.shape[1])
        return max(0, min(row * _BLOCK, height - side)), max(0, min(column * _BLOCK, width - side))
