"""An image, kept in its own sample type, and converted to floats one window at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d

from deblur.ground.options import Voxel

Window = tuple[range, range]
"""Rows and columns."""

Samples = Tensor | NDArray[Any]

_BAND_VALUES = 3_000_000
_LARGEST_FLOATS = {1: 448.0, 2: 65504.0, 4: 3.4e38}  # By their bytes.


class Place(NamedTuple):
    """Pages of one `moment` and `channel` are the planes of a volume."""

    moment: tuple[int, ...]
    channel: int


@dataclass(frozen=True, eq=False)
class Raster:
    """``(C, H, W)`` samples, read as floats with white at 1; and what their file says of them.

    Attributes
    ----------
    samples
        A tensor or an array, of any real type.
    full_scale
        The sample value of white.
    device
        Where windows are put to work on.
    no_data
        The sample values that mark a gap, as NaN, infinity and a masked array's mask do.
    is_whole
        Whether it is known to have no gaps.
    tone_table
        The `table` of the `Curve` that its file states, if that is not sRGB.
    spans
        ``(C, H, 2)``: where each row's data start and stop. The rest is padding, and so a gap.
    is_volume
        Whether the channels are planes.
    page, channel
        Where it lies in its file or array. The channel chooses among kernels that are given.
    aspect
        A pixel's height over its width, which `voxel` gives.
    has_tone_curve
        False for samples that are no grey or RGB picture, such as inks or spectral bands.
    is_raw, is_rendered
        Whether it is from a camera's raw file, and so was blurred in linear light; and whether it
        has a colour profile or lossy compression, as a picture for the eye has.
    """

    samples: Samples
    full_scale: float
    device: torch.device
    no_data: tuple[float, ...] = ()
    is_whole: bool = False
    tone_table: Tensor | None = None
    spans: NDArray[np.int_] | None = None
    is_volume: bool = False
    page: int = 0
    channel: int = 0
    voxel: Voxel = (None, None)
    aspect: float = 1.0
    alpha: NDArray[Any] | None = None
    has_tone_curve: bool = True
    is_raw: bool = False
    is_rendered: bool = False

    @property
    def whole(self) -> Window:
        """The window that covers the image."""
        return range(self.samples.shape[1]), range(self.samples.shape[2])

    @property
    def shape(self) -> tuple[int, int]:
        """Height and width."""
        return self.samples.shape[1], self.samples.shape[2]

    def without_last_channel(self) -> Self:
        """A view of the others."""
        return replace(self, samples=self.samples[:-1])

    def with_gaps_at(self, values: tuple[float, ...]) -> Self:
        """With these sample values for gaps too."""
        return replace(self, no_data=self.no_data + values) if values else self

    def bands(self, window: Window | None = None) -> Iterator[Window]:
        """Strips that cover a window, each small enough to be read as floats."""
        rows, columns = window or self.whole
        height = max(1, _BAND_VALUES // (len(self.samples) * len(columns)))
        return ((rows[top : top + height], columns) for top in range(0, len(rows), height))

    def survey(self, pixels: int) -> Window:
        """An even sample of at most about so many pixels."""
        rows, columns = self.whole
        step = math.ceil(math.sqrt(len(rows) * len(columns) / pixels))
        return rows[::step], columns[::step]

    def patches(self, side: int, most: int) -> list[Window]:
        """Up to `most` squares each way, spread evenly; they overlap by no more than half."""
        places = []
        for axis in self.whole:
            length = min(side, len(axis))
            count = min(most, 2 * len(axis) // length - 1)
            starts = [(len(axis) - length) * n // max(1, count - 1) for n in range(count)]
            places.append([axis[start // 8 * 8 :][:length] for start in starts])
        return list(product(*places))  # type: ignore[arg-type]

    def around(self, window: Window, reach: int) -> Window:
        """`window` with `reach` more on each side, as far as the image goes."""
        rows, columns = (
            axis[max(0, part.start - reach) : part.stop + reach]
            for part, axis in zip(window, self.whole, strict=True)
        )
        return rows, columns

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

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """Its least and greatest values."""
        each = torch.stack([torch.stack(self.read(band).aminmax()) for band in self.bands()])
        return float(each.min()), float(each.max())

    @cached_property
    def is_monochrome(self) -> bool:
        """Whether it is a grey picture that is stored as RGB."""
        bands = (self.read(band) for band in self.bands())
        return len(self.samples) in (3, 4) and all((x[1:3] == x[:1]).all() for x in bands)

    def read(self, window: Window) -> Tensor:
        """A copy of the window, which wraps round if it reaches outside. Gaps are zero."""
        part = self._part(window)
        if not isinstance(part, Tensor):
            kind = np.float64 if self.dtype == torch.float64 else np.float32
            part = torch.from_numpy(np.array(part, dtype=kind, order="C"))
        image: Tensor = part.detach().to(self.dtype).to(self.device).contiguous() / self.full_scale
        gaps = self.gaps(window)
        return image if gaps is None else image.masked_fill_(gaps.to(self.device), 0)

    def reduced(self, window: Window, factor: int) -> Tensor:
        """The means of whole squares, read a band at a time."""
        if factor == 1:
            return self.read(window)
        rows, columns = window[0][: len(window[0]) // factor * factor], window[1]
        height = factor * max(1, len(next(self.bands(window))[0]) // factor)
        bands = (
            self.read((rows[top : top + height], columns)) for top in range(0, len(rows), height)
        )
        return torch.cat([avg_pool2d(band, factor) for band in bands], 1)

    def gaps(self, window: Window) -> Tensor | None:
        """Which samples of the window are missing, on the CPU; None if the image has none such."""
        return self._gaps_in(window) if self._has_gaps else None

    def write(self, window: Window, image: Tensor) -> None:
        """Store floats in the window, as near as the sample type allows."""
        values = image * self.full_scale
        samples, place = self.samples, (slice(None), *map(_as_slice, window))
        if self.is_integer:
            # Beyond 24 bits, float32 rounds the largest integer up to one that overflows.
            values = values.cpu().double() if self.full_scale > 2**24 else values
            top = np.nextafter(self.full_scale, 0) if self.full_scale > 2**53 else self.full_scale
            values = values.clamp(-top - 1 if self.is_signed else 0, top).round()
        elif samples.itemsize < values.itemsize:
            top = _LARGEST_FLOATS[samples.itemsize]
            values = values if samples.dtype == torch.bfloat16 else values.clamp(-top, top)
        if isinstance(samples, Tensor):
            samples[place] = values.to(samples.device).to(samples.dtype)
        else:
            samples[place] = values.cpu().numpy()

    def blank(self, height: int, width: int, kind: str = "same") -> Self:
        """An unwritten raster of this type, or of a float's; an array keeps its order in memory."""
        samples, channels = self.samples, len(self.samples)
        if kind == "float":
            kind = "same" if samples.itemsize >= 4 and not self.is_integer else "float32"
        if isinstance(samples, Tensor):
            dtype = samples.dtype if kind == "same" else getattr(torch, kind)
            samples = samples.new_empty(channels, height, width, dtype=dtype)
        elif abs(samples.strides[0]) < abs(samples.strides[2]):
            samples = np.empty((height, width, channels), samples.dtype if kind == "same" else kind)
            samples = samples.transpose(2, 0, 1)
        else:
            samples = np.empty((channels, height, width), samples.dtype if kind == "same" else kind)
        return replace(self, samples=samples, no_data=(), is_whole=True, spans=None)

    def copy_of(self, window: Window, kind: str = "same") -> Self:
        """A raster that holds the window's samples exactly."""
        copy = self.blank(len(window[0]), len(window[1]), kind)
        copy.samples[...] = self.samples[:, _as_slice(window[0]), _as_slice(window[1])]  # type: ignore[assignment]
        return copy

    def take_from(self, source: Self, window: Window, place: Window, chosen: NDArray[Any]) -> None:
        """Copy the `chosen` samples of a window of `source` exactly, to `place`."""
        ours, theirs = (
            each.samples[:, _as_slice(part[0]), _as_slice(part[1])]
            for each, part in ((self, place), (source, window))
        )
        if isinstance(ours, Tensor):
            mask = torch.from_numpy(chosen).to(ours.device)
            theirs = torch.as_tensor(theirs, dtype=ours.dtype, device=ours.device)
            ours.copy_(torch.where(mask, theirs, ours))
        else:
            np.copyto(ours, np.asarray(theirs), where=chosen, casting="unsafe")

    def _part(self, window: Window) -> Any:
        part: Any = self.samples
        for axis, places in enumerate(window, 1):
            length = part.shape[axis]
            inside = places.start >= 0 and places.stop <= length
            index = _as_slice(places) if inside else [place % length for place in places]
            part = part[:, index] if axis == 1 else part[:, :, index]
        return part

    def _gaps_in(self, window: Window) -> Tensor:
        part = self._part(window)
        if isinstance(part, Tensor):
            missing: Any = ~part.isfinite()
        else:
            missing = np.ma.getmaskarray(part) | ~np.isfinite(part := np.asarray(part))
        for value in self.no_data:
            with np.errstate(over="ignore"):
                missing |= part == value
        gaps = torch.as_tensor(missing, device="cpu")
        if self.spans is not None:
            rows, columns = (np.array(x) % n for x, n in zip(window, self.shape, strict=True))
            starts, stops = self.spans[:, rows, :1], self.spans[:, rows, 1:]
            gaps |= torch.from_numpy((columns < starts) | (columns >= stops))
        return gaps

    @cached_property
    def _has_gaps(self) -> bool:
        is_marked = bool(self.no_data) or np.ma.isMaskedArray(self.samples)
        is_possible = not self.is_whole and (is_marked or not self.is_integer)
        if self.spans is not None:
            return True
        return is_possible and any(self._gaps_in(band).any() for band in self.bands())

    @property
    def is_signed(self) -> bool:
        """Whether integer samples can be negative."""
        samples = self.samples
        return samples.dtype.is_signed if isinstance(samples, Tensor) else samples.dtype.kind == "i"


def window_of(box: tuple[int, int, int, int]) -> Window:
    """From a left, top, width and height."""
    left, top, width, height = box
    return range(top, top + height), range(left, left + width)


def support_of(values: Tensor, window: Window) -> Window | None:
    """The part of `window` that holds all its `values` but the zeros."""
    rows, columns = (values.ne(0).any(dim).nonzero() for dim in (1, 0))
    if not len(rows):
        return None
    return window[0][rows[0] : rows[-1] + 1], window[1][columns[0] : columns[-1] + 1]


def shifted(window: Window, outer: Window) -> Window:
    """`window`, counted from the corner of `outer`."""
    rows, columns = (
        range(part.start - whole.start, part.stop - whole.start)
        for part, whole in zip(window, outer, strict=True)
    )
    return rows, columns


def as_slices(window: Window) -> tuple[slice, slice]:
    """`window` as an index."""
    return _as_slice(window[0]), _as_slice(window[1])


def _as_slice(places: range) -> slice:
    return slice(places.start, places.stop, places.step)
