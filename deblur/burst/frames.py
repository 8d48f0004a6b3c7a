"""A frame as it looks from the reference: in that one's geometry, exposure and white balance."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample

from deblur.formation.raster import Raster, Window

_CUBIC_REACH = 2


@dataclass(frozen=True, eq=False)
class Frame:
    """`homography` takes the reference's (x, y, 1) to this frame's, as float64 on the CPU.

    Its values times `gain` plus `offset`, each ``(C, 1, 1)``, are the reference's. Under sRGB or a
    straight tone curve, that is exactly what a change of exposure does.
    """

    raster: Raster
    homography: Tensor
    gain: Tensor
    offset: Tensor

    @classmethod
    def still(cls, raster: Raster) -> Self:
        """The reference itself."""
        ones = torch.ones(len(raster.samples), 1, 1, device="cpu")
        return cls(raster, torch.eye(3, dtype=torch.float64, device="cpu"), ones, 0 * ones)

    def moved(self, correction: Tensor) -> Self:
        """With a homography of the reference's own coordinates applied first."""
        return replace(self, homography=self.homography @ correction)

    def relit(self, gain: Tensor, offset: Tensor) -> Self:
        """With a further gain and offset applied last."""
        return replace(self, gain=gain * self.gain, offset=gain * self.offset + offset)

    def read(self, window: Window, reduction: int = 1) -> tuple[Tensor, Tensor]:
        """A window of the reference, so many times smaller; and where this frame covers it."""
        middles = [
            torch.tensor(axis[::reduction], dtype=torch.float64, device="cpu") + (reduction - 1) / 2
            for axis in window
        ]
        places = mapped(self.homography, middles[1][None], middles[0][:, None])
        spans, grid, is_inside = [], [], torch.ones((), dtype=torch.bool, device="cpu")
        for along, length in zip(places, self.raster.shape[::-1], strict=True):
            is_inside = is_inside & (along > -0.5) & (along < length - 0.5)
            room = _CUBIC_REACH * reduction
            low = min(max(0, math.floor(along.min()) - room), max(0, length - reduction))
            high = max(min(length, math.ceil(along.max()) + room + 1), min(length, low + reduction))
            spans.append(range(low, high))
            grid.append(2 * (along - low + 0.5) / (len(spans[-1]) // reduction * reduction) - 1)
        source = reduced(self.raster, (spans[1], spans[0]), reduction)
        points = torch.stack(grid, -1)[None].clamp(-1, 1).to(source.dtype).to(source.device)
        image = _sampled(source[None], points)[0]
        return image * self.gain.to(image) + self.offset.to(image), is_inside.to(image.device)


def mapped(homography: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Where it takes these points."""
    across, down, depth = (row[0] * x + row[1] * y + row[2] for row in homography)
    return across / depth, down / depth


def reduced(raster: Raster, window: Window, reduction: int) -> Tensor:
    """The means of whole squares, read a band at a time."""
    if reduction == 1:
        return raster.read(window)
    rows, columns = window[0][: len(window[0]) // reduction * reduction], window[1]
    height = reduction * max(1, len(next(raster.bands(window))[0]) // reduction)
    bands = (
        raster.read((rows[top : top + height], columns)) for top in range(0, len(rows), height)
    )
    return torch.cat([avg_pool2d(band, reduction) for band in bands], 1)


def _sampled(images: Tensor, points: Tensor) -> Tensor:
    """MPS has no bicubic sampling, nor a border to repeat."""
    if images.device.type == "mps":
        return _sampled(images.cpu(), points.cpu()).to(images.device)
    return grid_sample(images, points, "bicubic", "border", align_corners=False)
