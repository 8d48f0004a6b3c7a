"""A caller's tensor or array, of any layout, as a source of images; and the way back."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from deblur.diagnosis.given import Given
from deblur.feasibility.kernels import centred
from deblur.formation.raster import Place, Raster, Samples
from deblur.ground.errors import InputError
from deblur.ground.notices import Kind, Notice

ChannelAxis = int | Literal["auto"] | None
_FEW_CHANNELS, _MANY_CHANNELS = 4, 32


@dataclass(frozen=True, eq=False)
class ArraySource:
    """The `split.Source` of images, or with `volumes` of those, to be worked on at `device`.

    Unless `channel_axis` says otherwise, tensors are ``(..., C, H, W)``, arrays are
    ``(..., H, W, C)``, and volumes are ``(..., Z, H, W)``, with channels before Z only if
    `has_channel_kernels`.
    """

    images: Samples
    channel_axis: ChannelAxis = "auto"
    device: torch.device | None = None
    has_channel_kernels: bool = False
    volumes: bool = False
    kind = None
    voxel = None, None

    def __post_init__(self) -> None:
        images, axis = self.images, self.channel_axis
        if not isinstance(images, Tensor | np.ndarray):
            raise InputError(
                f"an image must be a tensor or a NumPy array, not {type(images).__name__}"
            )
        if isinstance(images, Tensor):
            real = not images.is_complex() and images.dtype != torch.bool
        else:
            real = images.dtype.kind in "uif"
        shape = tuple(images.shape)
        if not real or images.ndim < 2 or 0 in shape:
            raise InputError(f"{images.dtype} values of shape {shape} are not an image")
        if axis not in ("auto", None, *range(-images.ndim, images.ndim)):
            raise InputError(f"channel_axis must be None or an axis of {shape}, not {axis!r}")
        if images.ndim < 2 + self.volumes + (self._axis is not None):
            kind = "a volume, as a 3-D kernel needs" if self.volumes else "an image"
            raise InputError(f"shape {shape} has too few axes, besides channels, for {kind}")

    @property
    def has_depth(self) -> bool:
        return self.images.ndim >= 3 + isinstance(self.channel_axis, int)

    @property
    def is_stack(self) -> bool:
        is_guess = self.channel_axis == "auto" and self._axis is not None
        return self.has_depth and not (is_guess and self._channels <= _FEW_CHANNELS)

    @cached_property
    def places(self) -> list[Place]:
        count, depth = math.prod(self.batch), self._arranged.shape[-4]
        return [Place((n,), 0) for n in range(count) for _ in range(depth)]

    def as_volumes(self) -> Self:
        return replace(self, volumes=True)

    def read(self, group: list[int]) -> tuple[Samples, Raster]:
        number, first = divmod(group[0], self._arranged.shape[-4])
        index = tuple(map(int, np.unravel_index(number, self.batch)))
        samples = self._arranged[index][first : first + len(group)]
        if isinstance(samples, Tensor):
            white = 1 if samples.is_floating_point() else torch.iinfo(samples.dtype).max
            return samples, Raster(samples[0], float(white), self.device or samples.device)
        white = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
        return samples, Raster(samples[0], float(white), self.device or torch.device("cpu"))

    def by_page(self, given: Given) -> Given:
        """Either may be one for all, or have the images' own shape; a mask also one for each."""
        background, pages = given.background, (-1, *self._arranged.shape[-3:])
        if self.images.ndim > 2 and getattr(background, "shape", ()) == tuple(self.images.shape):
            maps = replace(self, images=np.asarray(background), channel_axis=self._axis)
            background = np.asarray(maps._arranged).reshape(pages)
        mask = None if given.mask is None else self._masks(given.mask)
        return replace(given, mask=mask, background=background)

    @property
    def batch(self) -> tuple[int, ...]:
        """The leading dimensions."""
        return tuple(self._arranged.shape[:-4])

    @property
    def shape(self) -> tuple[int, ...]:
        """The dimensions that count what is restored alone."""
        is_by_channel = self._axis is not None and (self.volumes or self.has_channel_kernels)
        return self.batch + (self._channels,) * is_by_channel

    @property
    def warnings(self) -> list[Notice]:
        """Of a layout that was probably not meant."""
        shape = tuple(self.images.shape)
        is_guess = self.channel_axis == "auto" and self._axis == -1
        if is_guess and shape[-1] > _FEW_CHANNELS and shape[-1] >= min(shape[-3:-1]):
            return [Notice(Kind.CHANNELS_GUESSED, shape=shape, channels=shape[-1])]
        return []

    def first(self) -> Raster:
        """The first page."""
        return self.read([0])[1]

    def join(self, parts: list[Any]) -> Samples:
        """The ``(pages, bands, H, W)`` samples of each group, in the layout of the input."""
        library = self._library
        whole = parts[0] if len(parts) == 1 else library.stack(parts)
        if self._axis is not None:
            moved = library.moveaxis(self.images, self._axis, -3)
            whole = library.moveaxis(whole.reshape(moved.shape), -3, self._axis)
        whole = whole.reshape(self.images.shape)
        result: Samples = whole.contiguous() if library is torch else np.ascontiguousarray(whole)
        if isinstance(self.images, np.ma.MaskedArray):
            mask = np.ma.getmask(self.images).copy()
            return np.ma.masked_array(result, mask, fill_value=self.images.fill_value)
        return result

    def as_tensor(self) -> Tensor:
        """All of it as floats with white at 1 and NaN in its gaps, and any channels first."""
        whole = replace(
            self.first(), samples=self._arranged.reshape(1, -1, self._arranged.shape[-1])
        )
        values, gaps = whole.read(whole.whole), whole.gaps(whole.whole)
        values = values if gaps is None else values.masked_fill(gaps.to(values.device), math.nan)
        channels = [self._channels] * (self._axis is not None)
        return values.reshape(*self.batch, *channels, *self._arranged.shape[-2:])

    def from_tensor(self, values: Tensor, kind: str) -> Samples:
        """The inverse of that, for images of any size; `kind` is as for `Raster.blank`."""
        source, rows = self.first(), values.reshape(1, -1, values.shape[-1])
        result = replace(source, samples=source.samples[:1]).blank(
            rows.shape[1], rows.shape[2], kind
        )
        result.write(result.whole, rows)
        images = result.samples.reshape(values.shape)
        is_moved = self._axis is not None and images.ndim == self.images.ndim
        return self._library.moveaxis(images, -3, self._axis) if is_moved else images

    def gather(self, values: list[Tensor]) -> Samples:
        """One value for each image, as the input's type; kernels are padded to one size."""
        if values[0].ndim:
            sides = [max(value.shape[dim] for value in values) for dim in range(values[0].ndim)]
            values = [centred(value, *sides) for value in values]
        stacked = torch.stack(values)
        return self.like(stacked.reshape(self.shape + stacked.shape[1:]))

    def like(self, values: Tensor) -> Samples:
        """`values` as the input's type, on its device and at its precision."""
        images = self.images
        if isinstance(images, Tensor):
            dtype = torch.float64 if images.dtype == torch.float64 else torch.float32
            return values.to(dtype).to(images.device)
        return values.numpy()

    def _masks(self, mask: Samples) -> Any:
        *_, depth, _, height, width = self._arranged.shape
        shapes = (height, width), (*self.shape, height, width)
        values = (mask != 0).cpu().numpy() if isinstance(mask, Tensor) else np.asarray(mask) != 0
        if values.shape not in shapes and values.ndim > 2 and not self.volumes:
            values = values.all(self._axis if self._axis is not None else -3)
        if values.shape not in shapes:
            raise InputError(
                f"the mask has shape {tuple(np.shape(mask))}; give it the image's {shapes[0]}"
            )
        if values.ndim == 2:
            return values
        return values.reshape(math.prod(self.batch), -1, height, width).repeat(depth, 0)

    @property
    def _library(self) -> Any:
        return torch if isinstance(self.images, Tensor) else np

    @property
    def _channels(self) -> int:
        return 1 if self._axis is None else self.images.shape[self._axis]

    @property
    def _axis(self) -> int | None:
        if self.channel_axis != "auto":
            return self.channel_axis
        if self.volumes:
            return -4 if self.has_channel_kernels and self.images.ndim > 3 else None
        return None if self.images.ndim == 2 else -3 if isinstance(self.images, Tensor) else -1

    @cached_property
    def _arranged(self) -> Samples:
        """``(..., Z, C, H, W)``."""
        images, axis = self.images, self._axis
        if self.channel_axis == "auto" and axis is not None and not self.volumes:
            other = images.shape[-1 if isinstance(images, Tensor) else -3]
            if self._channels >= _MANY_CHANNELS and 1 < other <= _FEW_CHANNELS:
                raise InputError(
                    f"shape {tuple(images.shape)} seems to have its channels on the wrong side; "
                    "tensors are (C, H, W) and arrays are (H, W, C), unless channel_axis says "
                    "otherwise"
                )
        images = images.detach() if isinstance(images, Tensor) else images
        images = (
            images[..., None, :, :] if axis is None else self._library.moveaxis(images, axis, -3)
        )
        return images if self.volumes else images[..., None, :, :, :]
