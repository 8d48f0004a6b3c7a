"""Between a caller's tensor or array, of any layout, and single images or volumes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur.errors import InputError
from deblur.kernels import centred
from deblur.notices import Kind, Notice
from deblur.raster import Raster

Images = Tensor | NDArray[Any]
ChannelAxis = int | Literal["auto"] | None
_FEW_CHANNELS, _MANY_CHANNELS = 4, 32


def could_be_stack(images: Images, channel_axis: ChannelAxis) -> bool:
    """Whether it has an axis for planes, besides any for channels."""
    shape = getattr(images, "shape", ())
    if channel_axis != "auto" or len(shape) < 3:
        return len(shape) >= 3 + isinstance(channel_axis, int)
    return bool(shape[-3 if isinstance(images, Tensor) else -1] > _FEW_CHANNELS)


@dataclass(frozen=True, eq=False)
class ArrayLayout:
    """Images, or with `volumes` those. With `split`, and in volumes, each channel stands alone.

    Unless `channel_axis` says otherwise, tensors are ``(..., C, H, W)``, arrays are
    ``(..., H, W, C)``, and volumes are ``(..., Z, H, W)``.
    """

    images: Images
    channel_axis: ChannelAxis = "auto"
    volumes: bool = False
    split: bool = False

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
        if axis == "auto" and self._axis is not None and not self.volumes:
            other = shape[-1 if isinstance(images, Tensor) else -3]
            if shape[self._axis] >= _MANY_CHANNELS and 1 < other <= _FEW_CHANNELS:
                raise InputError(
                    f"shape {shape} seems to have its channels on the wrong side; tensors are "
                    "(C, H, W) and arrays are (H, W, C), unless channel_axis says otherwise"
                )

    @property
    def shape(self) -> tuple[int, ...]:
        """The dimensions that count what is restored alone."""
        return tuple(self._arranged.shape[:-3])

    @property
    def channels(self) -> int:
        """How many there are."""
        return 1 if self._axis is None else self.images.shape[self._axis]

    @property
    def warnings(self) -> list[Notice]:
        """Of a layout that was probably not meant."""
        shape = tuple(self.images.shape)
        is_guess = self.channel_axis == "auto" and self._axis == -1
        if is_guess and shape[-1] > _FEW_CHANNELS and shape[-1] >= min(shape[-3:-1]):
            return [Notice(Kind.CHANNELS_GUESSED, shape=shape, channels=shape[-1])]
        return []

    def rasters(self, device: torch.device | None) -> list[Raster]:
        """Each image, to be worked on at `device` or else where it is."""
        images = self._arranged
        if isinstance(images, Tensor):
            white = 1 if images.is_floating_point() else torch.iinfo(images.dtype).max
            device = device or images.device
        else:
            white = 1 if images.dtype.kind == "f" else np.iinfo(images.dtype).max
        place = device or torch.device("cpu")
        return [Raster(images[index], float(white), place) for index in np.ndindex(self.shape)]

    def masks(self, mask: Images | None) -> list[NDArray[np.bool_] | None]:
        """One for each image, from one for all, one for each, or one of the images' own shape."""
        count, plane = math.prod(self.shape), tuple(self._arranged.shape[-2:])
        if mask is None:
            return [None] * count
        values = (mask != 0).cpu().numpy() if isinstance(mask, Tensor) else np.asarray(mask) != 0
        if (
            values.shape not in (plane, (*self.shape, *plane))
            and values.ndim > 2
            and not self.volumes
        ):
            values = values.all(self._axis if self._axis is not None else -3)
        if values.shape not in (plane, (*self.shape, *plane)):
            raise InputError(
                f"the mask has shape {tuple(np.shape(mask))}; give it the image's {plane}"
            )
        return list(np.broadcast_to(values, (*self.shape, *plane)).reshape(count, *plane))

    def backgrounds(self, background: Any) -> list[Any]:
        """One for each image, from a number, a map for all, or one of the images' own shape."""
        if np.shape(background) != tuple(self.images.shape) or self.images.ndim == 2:
            return [background] * math.prod(self.shape)
        maps = replace(self, images=background, channel_axis=self._axis)._arranged
        return [maps[index] for index in np.ndindex(self.shape)]

    def join(self, rasters: list[Raster]) -> Images:
        """Results in the layout of the input."""
        parts: list[Any] = [raster.samples for raster in rasters]
        library: Any = torch if isinstance(self.images, Tensor) else np
        if len({part.dtype for part in parts}) > 1:  # Only some were measurements.
            parts = [raster.copy_of(raster.whole, "float").samples for raster in rasters]
        joined = parts[0] if len(parts) == 1 else library.stack(parts)
        if self._axis is not None:
            moved = library.moveaxis(self.images, self._axis, self._inner_axis)
            joined = library.moveaxis(joined.reshape(moved.shape), self._inner_axis, self._axis)
        joined = joined.reshape(self.images.shape)
        result: Images = joined.contiguous() if library is torch else np.ascontiguousarray(joined)
        if isinstance(self.images, np.ma.MaskedArray):
            return np.ma.masked_array(
                result, np.ma.getmask(self.images).copy(), fill_value=self.images.fill_value
            )
        return result

    def as_tensor(self) -> Tensor:
        """All of it as floats with white at 1 and NaN in its gaps, and any channels first."""
        parts = []
        for raster in self.rasters(None):
            values, gaps = raster.read(raster.whole), raster.gaps(raster.whole)
            parts.append(
                values if gaps is None else values.masked_fill(gaps.to(values.device), math.nan)
            )
        whole = torch.stack(parts).reshape(self._arranged.shape)
        return whole[..., 0, :, :] if self._axis is None else whole

    def from_tensor(self, values: Tensor, kind: str) -> Images:
        """The inverse of that, for images of any size; `kind` is as for `Raster.blank`."""
        source = self.rasters(None)[0]
        rows = values.reshape(1, -1, values.shape[-1])
        result = replace(source, samples=source.samples[:1]).blank(
            rows.shape[1], rows.shape[2], kind
        )
        result.write(result.whole, rows)
        images, library = (
            result.samples.reshape(values.shape),
            torch if isinstance(self.images, Tensor) else np,
        )
        is_moved = self._axis is not None and images.ndim == self.images.ndim
        return library.moveaxis(images, -3, self._axis) if is_moved else images

    def gather(self, values: list[Tensor]) -> Images:
        """One value for each image, as the input's kind; kernels are padded to one size."""
        if values[0].ndim:
            sides = [max(value.shape[dim] for value in values) for dim in range(values[0].ndim)]
            values = [centred(value, *sides) for value in values]
        stacked = torch.stack(values)
        return self.like(stacked.reshape(self.shape + stacked.shape[1:]))

    def like(self, values: Tensor) -> Images:
        """`values` as the input's kind, on its device and at its precision."""
        images = self.images
        if isinstance(images, Tensor):
            dtype = torch.float64 if images.dtype == torch.float64 else torch.float32
            return values.to(dtype).to(images.device)
        return values.numpy()

    @property
    def _axis(self) -> int | None:
        if self.channel_axis != "auto":
            return self.channel_axis
        if self.volumes:
            return -4 if self.split and self.images.ndim > 3 else None
        return None if self.images.ndim == 2 else -3 if isinstance(self.images, Tensor) else -1

    @property
    def _inner_axis(self) -> int:
        return -4 if self.volumes else -3

    @cached_property
    def _arranged(self) -> Images:
        """``(..., C or Z, H, W)``."""
        images = self.images.detach() if isinstance(self.images, Tensor) else self.images
        library: Any = torch if isinstance(images, Tensor) else np
        if self._axis is not None:
            images = library.moveaxis(images, self._axis, self._inner_axis)
        is_bare = self._axis is None or self.split
        return images[..., None, :, :] if is_bare and not self.volumes else images
