"""A frame as it looks from the reference: in that one's geometry, exposure and white balance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from deblur.burst.agreement import noise_in
from deblur.formation.raster import Raster, Window, as_slices
from deblur.formation.tone import SRGB, Curve

_CUBIC_REACH = 2
_NOISE_PATCH, _NOISE_PATCHES = 256, 3  # Pixels, and patches each way.


@dataclass(frozen=True, eq=False)
class Map:
    """``(C, rows, columns)`` values over the reference, one for each square of `step` pixels."""

    values: Tensor
    step: int

    def at(self, x: Tensor, y: Tensor) -> Tensor:
        """Interpolated."""
        grid = sampling_grid(x, y, [self.step * side for side in self.values.shape[1:]])
        return grid_sample(
            self.values[None].float(), grid[None].float(), "bilinear", "border", False
        )[0]


@dataclass(frozen=True, eq=False)
class Frame:
    """All but the raster is on the CPU.

    Attributes
    ----------
    homography, flow
        The reference's (x, y), moved by any flow, goes through the first to this frame's.
    exposure, curve, gain, offset
        Its light times the first, under the reference's tone curve, and then times `gain` plus
        `offset`, each ``(C, 1, 1)``, gives the reference's values.
    white
        The stored value from which it is clipped, if a darker frame shows more there.
    rejected
        True where it shows what the other frames deny.
    """

    raster: Raster
    homography: Tensor
    gain: Tensor
    offset: Tensor
    exposure: float = 1.0
    curve: Curve = SRGB
    white: float = math.inf
    flow: Map | None = None
    rejected: Map | None = None

    @classmethod
    def still(cls, raster: Raster) -> Self:
        """The reference itself."""
        ones = torch.ones(len(raster.samples), 1, 1, device="cpu")
        return cls(raster, translation(0, 0), ones, 0 * ones)

    def moved(self, correction: Tensor) -> Self:
        """With a homography of the reference's own coordinates applied first."""
        return replace(self, homography=self.homography @ correction)

    def relit(self, gain: Tensor, offset: Tensor) -> Self:
        """With a further gain and offset applied last."""
        return replace(self, gain=gain * self.gain, offset=gain * self.offset + offset)

    def cropped(self, window: Window, room: int) -> Self:
        """For a reference that is cut to `window`, with so much more of its own pixels."""
        y, x = (self.homography.new_tensor([axis[0], axis[-1]]) for axis in window)
        places = mapped(self.homography, x[None], y[:, None])[::-1]
        rows, columns = (_span(*pair, room) for pair in zip(places, self.raster.shape, strict=True))
        samples = self.raster.samples[:, *as_slices((rows, columns))]
        homography = translation(-rows[0], -columns[0]) @ self.homography
        frame = replace(self, raster=replace(self.raster, samples=samples), homography=homography)
        return frame.moved(translation(window[0][0], window[1][0]))

    def read(self, window: Window, reduction: int = 1) -> tuple[Tensor, Tensor]:
        """A window of the reference, so many times smaller; and where this frame is evidence."""
        rows, columns = (
            self.homography.new_tensor(axis[::reduction]) + (reduction - 1) / 2 for axis in window
        )
        x, y = columns[None], rows[:, None]
        along, down = (0, 0) if self.flow is None else self.flow.at(x, y)
        places = mapped(self.homography, x + along, y + down)
        spans, grid, is_known = [], [], torch.ones((), dtype=torch.bool, device="cpu")
        for at, length in zip(places, self.raster.shape[::-1], strict=True):
            is_known = is_known & (at > -0.5) & (at < length - 0.5)
            spans.append(span := _span(at, length, _CUBIC_REACH * reduction))
            grid.append(2 * (at - span.start + 0.5) / (len(span) // reduction * reduction) - 1)
        if self.rejected is not None:
            is_known &= self.rejected.at(x, y)[0] < 0.5
        source = self.raster.reduced((spans[1], spans[0]), reduction)
        points = torch.stack(grid, -1)[None].clamp(-1, 1).to(source.dtype).to(source.device)
        image, is_known = _sampled(source[None], points)[0], is_known.to(source.device)
        if math.isfinite(self.white):
            is_known &= image.amax(0) < self.white
        return self.exposed(image), is_known

    def exposed(self, values: Tensor) -> Tensor:
        """Its own ``(C, H, W)`` values, as the reference would have them."""
        if self.exposure != 1:
            light = Curve(table=self.raster.tone_table).to_light(values)
            values = self.curve.from_light(self.exposure * light)
        return values * self.gain.to(values) + self.offset.to(values)

    @cached_property
    def noise(self) -> float:
        """The deviation of white noise that is as strong at the reference's exposure."""
        patches = map(self.raster.read, self.raster.patches(_NOISE_PATCH, _NOISE_PATCHES))
        images = torch.stack(list(patches))
        return noise_in(self.exposed(images), images == images.max())


def sampling_grid(x: Tensor, y: Tensor, shape: Sequence[int]) -> Tensor:
    """Places in pixels as `grid_sample` takes them, from -1 to 1 between the outer edges."""
    sides = zip(torch.broadcast_tensors(x, y), shape[::-1], strict=True)
    return torch.stack([(2 * at + 1) / side - 1 for at, side in sides], -1)


def translation(down: float, along: float) -> Tensor:
    """As a homography."""
    return scaling(1, down, along)


def scaling(reduction: int, top: float = 0, left: float = 0) -> Tensor:
    """From the coordinates of a reduced window with that corner, to the whole image's."""
    half = (reduction - 1) / 2
    rows = [[reduction, 0, left + half], [0, reduction, top + half], [0, 0, 1]]
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def mapped(homography: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Where it takes these points."""
    across, down, depth = (row[0] * x + row[1] * y + row[2] for row in homography)
    return across / depth, down / depth


def reduction_to(side: int, shape: tuple[int, int]) -> int:
    """The least that brings a picture within `side`, as far as 8 pixels are left each way."""
    return max(1, min(math.ceil(max(shape) / side), min(shape) // 8))


def _span(places: Tensor, length: int, room: int) -> range:
    """The part of an axis that holds them with `room`; and no shorter than that, even outside."""
    low = max(0, min(math.floor(places.min()) - room, length - room - 1))
    return range(low, min(length, max(math.ceil(places.max()) + room + 1, low + room + 1)))


def _sampled(images: Tensor, points: Tensor) -> Tensor:
    """MPS has no bicubic sampling, nor a border to repeat."""
    if images.device.type == "mps":
        return _sampled(images.cpu(), points.cpu()).to(images.device)
    return grid_sample(images, points, "bicubic", "border", align_corners=False)
