"""One page of an image file: its samples as stored, and what must travel with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

from deblur.errors import InputError

Samples = NDArray[Any]
Colour = Literal["grey", "rgb", "cmyk", "other"]
_POINTERS = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)


@dataclass(frozen=True)
class Page:
    """An upright image.

    Attributes
    ----------
    pixels
        ``(H, W, C)`` samples in the file's own type.
    alpha
        ``(H, W)`` opacity in the same type, which restoration leaves alone.
    bits
        How many bits of each integer sample are in use, if not all.
    hints
        Details that only the format which they came from can write back.
    """

    pixels: Samples
    colour: Colour
    alpha: Samples | None = None
    bits: int | None = None
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    hints: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, samples: Samples, colour: Colour | None = None, **details: Any) -> Self:
        """Take grey or colour samples; one channel more than the colour model has is alpha."""
        samples = np.atleast_3d(samples)
        samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)
        if samples.dtype == bool:
            samples = samples.astype(np.uint8) * 255
        if samples.dtype.kind not in "uif" or not samples.size:
            raise InputError(f"{samples.dtype} samples of shape {samples.shape} are not an image")
        colour = colour or ("grey" if samples.shape[2] < 3 else "rgb")
        channels = {"grey": 1, "rgb": 3, "cmyk": 4}.get(colour, samples.shape[2])
        alpha = samples[..., channels] if samples.shape[2] > channels else None
        return cls(samples[..., :channels], colour, alpha, **details)

    @property
    def holds_counts(self) -> bool:
        """Whether the samples are integers of over 16 bits, which seldom fill their type."""
        return self.pixels.dtype.kind != "f" and self.pixels.itemsize > 2

    @property
    def full_scale(self) -> float:
        """The sample value of white; for counts, the power of two that holds them."""
        if self.holds_counts:
            return float(2 ** max(16, int(self.pixels.max()).bit_length()) - 1)
        if self.pixels.dtype.kind == "f":
            return 1.0
        return float(2**self.bits - 1 if self.bits else np.iinfo(self.pixels.dtype).max)

    def interleaved(self) -> Samples:
        """Samples with their alpha, as encoders take them: ``(H, W)`` if there is one channel."""
        samples = self.pixels if self.alpha is None else np.dstack((self.pixels, self.alpha))
        return np.ascontiguousarray(samples[..., 0] if samples.shape[2] == 1 else samples)

    def cropped(self, left: int, top: int, width: int, height: int) -> Self:
        """A region, which must lie inside the image."""
        rows, columns = self.pixels.shape[:2]
        if left + width > columns or top + height > rows:
            raise InputError(f"the crop reaches outside the image, which is {columns}×{rows}")
        return self._rearranged(lambda samples: samples[top : top + height, left : left + width])

    def upright(self, orientation: int) -> Self:
        """Apply an EXIF orientation to the samples."""
        if orientation not in range(2, 9):
            return self
        page = self
        if orientation >= 5:
            page = page._rearranged(lambda samples: samples.swapaxes(0, 1))
            if "resolution" in page.hints:
                page.hints["resolution"] = page.hints["resolution"][::-1]
            page = replace(page, dpi=page.dpi and (page.dpi[1], page.dpi[0]))
        rows = -1 if orientation in (3, 4, 7, 8) else 1
        columns = -1 if orientation in (2, 3, 6, 7) else 1
        return page._rearranged(lambda samples: samples[::rows, ::columns])

    def _rearranged(self, rearrange: Any) -> Self:
        alpha = None if self.alpha is None else rearrange(self.alpha)
        hints = dict(self.hints)
        if not hints.get("description", "").startswith("ImageJ"):  # Others may state the old shape.
            hints.pop("description", None)
        return replace(self, pixels=rearrange(self.pixels), alpha=alpha, hints=hints)


def verbatim(tags: Mapping[int, Any]) -> dict[int, Any]:
    """Text as the bytes that were read, since Pillow would write "?" for all but ASCII."""
    return {
        code: value.encode("latin-1", "replace")
        if isinstance(value, str) and not value.isascii()
        else value
        for code, value in tags.items()
    }


def split_orientation(exif: Image.Exif) -> tuple[bytes | None, int]:
    """EXIF without its orientation, so that no viewer applies it again, and the orientation."""
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    try:
        exif.update(verbatim(exif))
        for pointer in _POINTERS:
            if pointer in exif:
                held = exif[pointer]  # An address in the source, unless it was set by hand.
                exif[pointer] = verbatim(held if isinstance(held, dict) else exif.get_ifd(pointer))
        return exif.tobytes() if len(exif) else None, orientation
    except Exception:  # Pillow cannot write back every malformed tag that it can read.
        for pointer in _POINTERS:
            exif.pop(pointer, None)
        return exif.tobytes(), orientation
