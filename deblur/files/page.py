"""One page of an image file: its samples as stored, and what must travel with them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from deblur.files.gain_map import GainMap
from deblur.files.metadata import exif, xmp
from deblur.ground.errors import InputError

Samples = NDArray[Any]
Colour = Literal["grey", "rgb", "cmyk", "other"]


def all_of(content: Any, page: "Page") -> Any:
    """The `safe_part` of metadata that can hold neither a picture nor a location."""
    return content


@dataclass(frozen=True)
class Native:
    """Metadata that only the format which it came from can hold; with no `format`, not even that.

    The format "plain TIFF" stands for what an OME-TIFF cannot hold besides its own description.
    `label` names it in a warning, and is empty if its loss does no harm. What is `placed` speaks of
    pixels by their position, and is false of a picture that was turned.

    `safe_part` takes the content and its page, which is cropped or hides its location. It returns
    what is known to betray neither: the same object if that is all, and by default None.
    """

    label: str
    format: str = ""
    content: Any = None
    placed: bool = False
    safe_part: Callable[[Any, "Page"], Any] = lambda content, page: None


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
    no_data
        The sample value that marks a gap.
    cicp
        The codes of the primaries and the tone curve, if they are not sRGB's.
    iptc
        A block of Photoshop's resources.
    texts
        Captions and credits, by PNG's keywords.
    gain_map, clip
        What makes it HDR; and a motion photo's video, as a file's bytes.
    corner
        The left and top of a crop; None if it is the whole picture.
    is_turned
        Whether an orientation was applied to the stored pixels.
    hides_location
        Whether it is to be written without saying where it was taken.
    is_raw
        Whether it was developed here from a sensor's samples, so that its tone curve is exact.
    hints
        How the samples were encoded, for writing them the same way; and any "remarks" and
        "warnings" of the reader's.
    """

    pixels: Samples
    colour: Colour
    alpha: Samples | None = None
    bits: int | None = None
    no_data: float | None = None
    icc_profile: bytes | None = None
    cicp: tuple[int, int] | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    iptc: bytes | None = None
    texts: dict[str, str] = field(default_factory=dict)
    natives: tuple[Native, ...] = ()
    gain_map: GainMap | None = None
    clip: bytes | None = None
    corner: tuple[int, int] | None = None
    is_turned: bool = False
    hides_location: bool = False
    is_raw: bool = False
    hints: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, samples: Samples, colour: Colour | None = None, bands: int = 0, **details: Any
    ) -> Self:
        """Take samples; one channel more than the colour model has, or than `bands`, is alpha."""
        samples = np.atleast_3d(samples)
        samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)
        if samples.dtype == bool:
            samples = samples.astype(np.uint8) * 255
        if samples.dtype.kind not in "uif" or not samples.size:
            raise InputError(f"{samples.dtype} samples of shape {samples.shape} are not an image")
        colour = colour or ("grey" if samples.shape[2] < 3 else "rgb")
        channels = {"grey": 1, "rgb": 3, "cmyk": 4}.get(colour, bands or samples.shape[2])
        alpha = samples[..., channels] if samples.shape[2] > channels else None
        return cls(samples[..., :channels], colour, alpha, **details)

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        return self.pixels.shape[1], self.pixels.shape[0]

    @property
    def is_rearranged(self) -> bool:
        """Whether its pixels have other positions than those that its metadata knows."""
        return self.is_turned or self.corner is not None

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
            return float(self.hints.get("white", 1))
        return float(2**self.bits - 1 if self.bits else np.iinfo(self.pixels.dtype).max)

    def interleaved(self) -> Samples:
        """Samples with their alpha, as encoders take them: ``(H, W)`` if there is one channel."""
        samples = self.pixels if self.alpha is None else np.dstack((self.pixels, self.alpha))
        return np.ascontiguousarray(samples[..., 0] if samples.shape[2] == 1 else samples)

    def contents(self) -> list[Any]:
        """What its natives hold, for the writer that it was fitted to."""
        return [native.content for native in self.natives]

    def cropped(self, left: int, top: int, width: int, height: int) -> Self:
        """A region, which must lie inside the image."""
        columns, rows = self.size
        if left + width > columns or top + height > rows:
            raise InputError(f"the crop reaches outside the image, which is {columns}×{rows}")
        gain_map = self.gain_map and self.gain_map.cropped((left, top, width, height), self.size)
        page = self._rearranged(lambda samples: samples[top : top + height, left : left + width])
        return replace(page, corner=(left, top), gain_map=gain_map)

    def upright(self, orientation: int | None = None) -> Self:
        """Apply an orientation to the samples, by default the metadata's, and reset it there."""
        camera, by_exif = exif.uprighted(self.exif)
        editor, by_xmp = xmp.uprighted(self.xmp)
        page = replace(self, exif=camera, xmp=editor)
        orientation = orientation or by_exif or by_xmp
        if orientation not in range(2, 9):
            return page
        if orientation >= 5:
            page = page._rearranged(lambda samples: samples.swapaxes(0, 1))
            if "resolution" in page.hints:
                page.hints["resolution"] = page.hints["resolution"][::-1]
            page = replace(page, dpi=page.dpi and (page.dpi[1], page.dpi[0]))
        rows = -1 if orientation in (3, 4, 7, 8) else 1
        columns = -1 if orientation in (2, 3, 6, 7) else 1
        return replace(page._rearranged(lambda samples: samples[::rows, ::columns]), is_turned=True)

    def _rearranged(self, rearrange: Callable[[Samples], Samples]) -> Self:
        alpha = None if self.alpha is None else rearrange(self.alpha)
        gain_map = self.gain_map and replace(
            self.gain_map, samples=rearrange(self.gain_map.samples)
        )
        return replace(self, pixels=rearrange(self.pixels), alpha=alpha, gain_map=gain_map)


def unusual_cicp(primaries: int, curve: int) -> tuple[int, int] | None:
    """None for sRGB's codes or unspecified ones, which an untagged picture means too."""
    return None if primaries in (1, 2) and curve in (2, 13) else (primaries, curve)
