"""An image kept in its own sample type, and converted to floats one window at a time."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Window = tuple[range, range]
"""Rows and columns."""


@dataclass(frozen=True, eq=False)
class Raster:
    """``(C, H, W)`` samples, read as floats with white at 1.

    Attributes
    ----------
    samples
        A tensor or an array, of any real type.
    full_scale
        The sample value of white.
    device
        Where windows are put to work on.
    linear
        Whether the samples are sRGB, to be read as linear light.
    """

    samples: Tensor | NDArray[Any]
    full_scale: float
    device: torch.device
    linear: bool = False

    @property
    def whole(self) -> Window:
        """The window that covers the image."""
        return range(self.samples.shape[1]), range(self.samples.shape[2])

    @property
    def is_integer(self) -> bool:
        """Whether results must be rounded and clipped."""
        samples = self.samples
        return (
            not samples.is_floating_point()
            if isinstance(samples, Tensor)
            else samples.dtype.kind != "f"
        )

    @property
    def dtype(self) -> torch.dtype:
        """The precision to work at: double only for doubles, and never on MPS, which lacks it."""
        double = self.samples.itemsize >= 8 and not self.is_integer and self.device.type != "mps"
        return torch.float64 if double else torch.float32

    def read(self, window: Window) -> Tensor:
        """A copy of the window, which wraps round if it reaches outside the image."""
        part: Any = self.samples
        for axis, places in enumerate(window, 1):
            length = part.shape[axis]
            inside = places.start >= 0 and places.stop <= length
            index = _as_slice(places) if inside else [place % length for place in places]
            part = part[:, index] if axis == 1 else part[:, :, index]
        if not isinstance(part, Tensor):
            kind = np.float64 if self.dtype == torch.float64 else np.float32
            part = torch.from_numpy(np.array(part, dtype=kind, order="C"))
        image: Tensor = part.detach().to(self.dtype).to(self.device).contiguous() / self.full_scale
        return _srgb_to_linear(image) if self.linear else image

    def write(self, window: Window, image: Tensor) -> None:
        """Store floats in the window, as near as the sample type allows."""
        values = (_linear_to_srgb(image) if self.linear else image) * self.full_scale
        samples, place = self.samples, (slice(None), *map(_as_slice, window))
        if self.is_integer:
            # Beyond 24 bits, float32 rounds the largest integer up to one that overflows.
            values = values.cpu().double() if self.full_scale > 2**24 else values
            top = np.nextafter(self.full_scale, 0) if self.full_scale > 2**53 else self.full_scale
            values = values.clamp(-top - 1 if self._is_signed else 0, top).round()
        if isinstance(samples, Tensor):
            samples[place] = values.to(samples.device).to(samples.dtype)
        else:
            samples[place] = values.cpu().numpy()

    def blank(self, height: int, width: int) -> Self:
        """An unwritten raster of the same kind; an array keeps its channels interleaved."""
        samples, channels = self.samples, len(self.samples)
        if isinstance(samples, Tensor):
            return replace(self, samples=samples.new_empty(channels, height, width))
        pixels = np.empty((height, width, channels), samples.dtype)
        return replace(self, samples=pixels.transpose(2, 0, 1))

    def copy_of(self, window: Window) -> Self:
        """A raster that holds the window's samples exactly."""
        copy = self.blank(*map(len, window))
        copy.samples[...] = self.samples[:, _as_slice(window[0]), _as_slice(window[1])]  # type: ignore[assignment]
        return copy

    @property
    def _is_signed(self) -> bool:
        samples = self.samples
        return samples.dtype.is_signed if isinstance(samples, Tensor) else samples.dtype.kind == "i"


def _as_slice(places: range) -> slice:
    return slice(places.start, places.stop, places.step)


def _srgb_to_linear(image: Tensor) -> Tensor:
    curved = ((image.clamp_min(0) + 0.055) / 1.055) ** 2.4
    return torch.where(image <= 0.04045, image / 12.92, curved)


def _linear_to_srgb(image: Tensor) -> Tensor:
    curved = 1.055 * image.clamp_min(0) ** (1 / 2.4) - 0.055
    return torch.where(image <= 0.0031308, image * 12.92, curved)
