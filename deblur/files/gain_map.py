"""How much brighter each part of a picture is to be on an HDR screen."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from PIL import Image

APPLES_KIND = b"urn:com:apple:photo:2020:aux:hdrgainmap"
ISO_NAME = b"urn:iso:std:iso:ts:21496:-1\0"
_ADOBES_KIND = b"ns.adobe.com/hdr-gain-map/"


@dataclass(frozen=True, eq=False)
class GainMap:
    """``(H, W)`` or ``(H, W, 3)`` samples that are stretched over the picture.

    Their meaning is in Adobe's or Apple's `xmp`, or in ISO 21496-1's numbers, or in several.
    """

    samples: NDArray[np.uint8]
    xmp: bytes | None = None
    iso: bytes | None = None
    is_apples: bool = False

    @property
    def is_adobes(self) -> bool:
        """As an Ultra HDR picture's is."""
        return _ADOBES_KIND in (self.xmp or b"")

    def cropped(self, box: tuple[int, int, int, int], size: tuple[int, int]) -> Self:
        """For that left, top, width and height of a picture of that width and height."""
        picture, (left, top, width, height) = Image.fromarray(self.samples), box
        across, down = np.divide(picture.size, size)
        edges = left * across, top * down, (left + width) * across, (top + height) * down
        edges = tuple(np.minimum(edges, picture.size * 2))
        wanted = math.ceil(width * across), math.ceil(height * down)
        part = picture.resize(wanted, Image.Resampling.BILINEAR, edges)
        return replace(self, samples=np.asarray(part))
