"""Pages and kernels as a screen shows them: tiles of 8-bit grey or RGB."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Self

import numpy as np
from PIL import Image
from torch import Tensor

from deblur.feasibility.kernels import centred, trimmed
from deblur.files.conversion import cmyk_to_rgb, quantised
from deblur.files.page import Page, Samples
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.options import Rectangle

TILE = 512
_SURVEYED_SIDE = 256
_SHOWN_PERCENTILES = (0.02, 99.98)  # A few hot pixels must not darken the rest.
_KERNEL_GAMMA, _LEAST_KERNEL_SIDE = 0.7, 9


def tiles_in(view: Rectangle, size: tuple[int, int]) -> list[Rectangle]:
    """Those of an image of that width and height that `view` touches, from its middle outwards."""
    axes = []
    for start, extent, length in zip(view[:2], view[2:], size, strict=True):
        # A narrow remainder would be nearly all margin, so it joins its neighbour.
        cuts = [*range(0, max(1, length - TILE // 4), TILE), length]
        axes.append([(a, b - a) for a, b in pairwise(cuts) if a < start + extent and b > start])
    tiles = [(left, top, width, height) for (left, width), (top, height) in product(*axes)]
    return sorted(tiles, key=lambda tile: abs(_middle(tile) - _middle(view)))


@dataclass(frozen=True)
class Screen:
    """The values shown as black and white, the same before and after; and a colour profile."""

    black: float
    white: float
    profile: bytes | None

    @classmethod
    def suiting(cls, pages: Sequence[Page]) -> Self:
        """Deep samples are shown over the range that these pages use."""
        first = pages[0]
        profile = first.icc_profile if first.colour in ("grey", "rgb") else None
        if first.pixels.itemsize == 1 or first.colour == "cmyk":
            return cls(0, first.full_scale, profile)
        step = max(1, max(first.size) // _SURVEYED_SIDE)
        values = np.concatenate([page.pixels[::step, ::step].ravel() for page in pages])
        values = values[np.isfinite(values) & (values != first.no_data)].astype(np.float64)
        black, white = np.percentile(values, _SHOWN_PERCENTILES) if values.size else (0, 1)
        return cls(float(black), float(white if white > black else black + 1), profile)

    def shown(self, page: Page) -> Samples:
        """``(H, W)`` or ``(H, W, 3)``. Channels that are not colours are averaged."""
        page = cmyk_to_rgb(page) if page.colour == "cmyk" else page
        with np.errstate(over="ignore", invalid="ignore"):
            values = (page.pixels.astype(np.float64) - self.black) / (self.white - self.black)
            values = (values if page.colour == "rgb" else values.mean(2)).clip(0, 1)
        return quantised(1 - values if page.hints.get("inverted") else values, 1, 8)

    def address(self, shown: Samples, reduction: int = 1) -> str:
        """A ``data:`` address of what `shown` gave, so many times smaller."""
        return _address(Image.fromarray(shown).reduce(reduction), self.profile)


def kernel_address(kernel: Tensor) -> str:
    """A square picture with the faint parts lifted; of a 3-D kernel, as seen from the side."""
    flat = trimmed(kernel if kernel.ndim == 2 else kernel.amax(1))
    side = max(_LEAST_KERNEL_SIDE, max(flat.shape) + 2)
    values = (centred(flat, side, side) / flat.max()).clamp_min(0) ** _KERNEL_GAMMA
    return _address(Image.fromarray(quantised(values.numpy(), 1, 8)), None)


def regions_address(blur: RegionalBlur) -> str:
    """A square map of the picture, black where it is left alone and white at the most blur."""
    sizes = blur.overview(_SURVEYED_SIDE)
    values = centred(sizes / sizes.max().clamp_min(1), *[max(sizes.shape)] * 2) ** _KERNEL_GAMMA
    return _address(Image.fromarray(quantised(values.numpy(), 1, 8)), None)


def _address(picture: Image.Image, profile: bytes | None) -> str:
    # It goes no further than this machine, where compressing takes longer than sending.
    picture.save(file := io.BytesIO(), "PNG", compress_level=0, icc_profile=profile)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _middle(box: Rectangle) -> complex:
    left, top, width, height = box
    return complex(left + width / 2, top + height / 2)
