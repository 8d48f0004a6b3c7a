"""A clip's frame in its own planes. Only a change is converted back, so all else stays exact."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import av
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from deblur.files.page import Page, unusual_cicp
from deblur.ground.errors import InputError

Difference = NDArray[np.int32]
"""What is added to a frame's planes, all in one row."""

COLOUR = ("color_range", "color_primaries", "color_trc", "colorspace")
_BT601, _BT709, _BT2020 = (0.299, 0.114), (0.2126, 0.0722), (0.2627, 0.0593)  # Kr and Kb.
_MATRICES = {1: _BT709, 5: _BT601, 6: _BT601, 9: _BT2020, 10: _BT2020}  # By H.273's code.
_FULL_RANGE, _HIGH_DEFINITION = 2, 720  # FFmpeg's code; and the rows from which BT.709 is usual.
_SHOWN_AS_SRGB = (1, 6, 14, 15)  # The curves of standard video, as players' stills take them.
_ORIENTATIONS = {(0, 1, -1, 0): 6, (-1, 0, 0, -1): 3, (0, -1, 1, 0): 8, (-1, 0, 0, 1): 2}
_ORIENTATIONS |= {(1, 0, 0, -1): 4, (0, 1, 1, 0): 5, (0, -1, -1, 0): 7}  # EXIF's, by matrix.


@dataclass(frozen=True, eq=False)
class Picture:
    """A decoded `frame`."""

    frame: av.VideoFrame

    @property
    def display_matrix(self) -> list[int] | None:
        """How it is turned and mirrored to be shown."""
        found = self.frame.side_data.get("DISPLAYMATRIX")
        return None if found is None else np.frombuffer(bytes(found), np.int32).tolist()

    def rgb(self) -> Tensor:
        """``(3, H, W)``, or ``(1, H, W)`` if it is grey, with white at 1 and nothing clipped."""
        planes = [torch.from_numpy(each.astype(np.float32)) for each in _arrays(self._planar)[:3]]
        height, width = planes[0].shape
        for n in range(1, len(planes)):
            larger = interpolate(planes[n][None, None], scale_factor=self._steps, mode="bilinear")
            planes[n] = larger[0, 0, :height, :width]
        matrix, zero = self._encoding
        return torch.einsum("cp,pyx->cyx", matrix.inverse(), torch.stack(planes) - zero)

    def page(self) -> Page:
        """Upright, in 8 bits or in 16."""
        kind, frame = np.dtype("u1" if self._bits == 8 else "u2"), self.frame
        samples = (self.rgb().clamp(0, 1) * np.iinfo(kind).max).round().permute(1, 2, 0).numpy()
        curve = 13 if frame.color_trc in _SHOWN_AS_SRGB else frame.color_trc
        cicp = unusual_cicp(frame.color_primaries, curve)
        page = Page.of(samples.astype(kind), cicp=cicp, hints={"lossy": True})
        signs = np.sign(self.display_matrix or [0] * 9)[[0, 1, 3, 4]]
        return page.upright(_ORIENTATIONS.get(tuple(signs), 1))

    def difference_for(self, change: Tensor) -> Difference:
        """From a change to `rgb`."""
        luma, *others = torch.tensordot(self._encoding[0], change.cpu(), 1)
        others = [avg_pool2d(each[None], self._steps, ceil_mode=True) for each in others]
        return torch.cat([each.flatten() for each in (luma, *others)]).round().int().numpy()

    def changed_by(self, difference: Difference) -> av.VideoFrame:
        """A new frame, since the decoder may still need this one."""
        old, start = self._planar, 0
        new = av.VideoFrame(old.width, old.height, old.format.name)
        for source, target in zip(_arrays(old), _arrays(new), strict=True):
            part, start = difference[start : start + source.size], start + source.size
            added = source + part.reshape(source.shape) if part.size else source
            target[:] = added.clip(0, 2**self._bits - 1)
        for name in COLOUR:
            setattr(new, name, getattr(old, name))
        return new

    @property
    def _bits(self) -> int:
        return max(8, *(each.bits for each in self.frame.format.components))

    @cached_property
    def _planar(self) -> av.VideoFrame:
        """With one component in each plane."""
        own, bits = self.frame.format, self._bits
        if bits > 16:
            raise InputError(f"its samples are {own.name}; convert it to 16 bits or fewer")
        if own.name.startswith(("yuv", "gbr", "gray")) and not own.is_big_endian:
            return self.frame
        alpha = "a" * any(each.is_alpha for each in own.components)
        sampling = {(2, 2): "420", (1, 2): "422"}.get(self._steps, "444")
        name = f"gbr{alpha}p" if own.is_rgb or own.has_palette else f"yuv{alpha}{sampling}p"
        return self.frame.reformat(format=name + f"{bits}le" * (bits > 8))

    @property
    def _steps(self) -> tuple[int, int]:
        """The pixels, down and across, that share their colour."""
        return 16 // self.frame.format.chroma_height(16), 16 // self.frame.format.chroma_width(16)

    @cached_property
    def _encoding(self) -> tuple[Tensor, Tensor]:
        """The matrix from RGB to the planes' levels, and the levels of black."""
        frame, own, top = self.frame, self._planar.format, 2.0**self._bits - 1
        if own.is_rgb:
            matrix, zero = top * np.eye(3)[[1, 2, 0]], np.zeros(3)
        elif len(own.components) == 1:
            matrix, zero = np.full((1, 1), top), np.zeros(1)
        else:
            usual = _BT709 if min(frame.width, frame.height) >= _HIGH_DEFINITION else _BT601
            red, blue = _MATRICES.get(frame.colorspace, usual)
            luma, unit = np.array([red, 1 - red - blue, blue]), 2 ** (self._bits - 8)
            colours = (np.eye(3)[[2, 0]] - luma) / [[2 - 2 * blue], [2 - 2 * red]]
            is_full = frame.color_range == _FULL_RANGE or own.name.startswith("yuvj")
            spans = [top] * 3 if is_full else [219 * unit, 224 * unit, 224 * unit]
            matrix = np.vstack((luma, colours)) * np.array(spans)[:, None]
            zero = unit * np.array([0 if is_full else 16, 128, 128])
        return torch.from_numpy(matrix).float(), torch.from_numpy(zero).float().view(-1, 1, 1)


def _arrays(frame: av.VideoFrame) -> list[NDArray[Any]]:
    kind = np.dtype(f"<u{math.ceil(frame.format.components[0].bits / 8)}")
    rows = (np.frombuffer(memoryview(x), kind).reshape(x.height, -1) for x in frame.planes)
    return [each[:, : plane.width] for each, plane in zip(rows, frame.planes, strict=True)]
