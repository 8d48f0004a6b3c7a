"""Fit a page to what a format can hold, and say what that loses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from deblur.errors import InputError
from deblur.files.formats.pillow import SizeCheck
from deblur.files.page import Colour, Page, Samples

_METADATA = {"icc_profile": "ICC profile", "dpi": "resolution", "exif": "EXIF"}


@dataclass(frozen=True)
class Format:
    """An image format: how to recognise, read and write it, and what it can hold.

    `signature` is a pattern for the file's first bytes, and `depths` lists the unsigned integer
    depths on offer, or is empty if any sample type will do.
    """

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    read: Callable[[Path, SizeCheck], list[Page]]
    write: Callable[[BinaryIO, list[Page]], None]
    depths: tuple[int, ...] = (8,)
    colours: tuple[Colour, ...] = ("grey", "rgb")
    alpha: bool = True
    metadata: tuple[str, ...] = tuple(_METADATA)
    many_pages: bool = False
    max_side: int = 2**31 - 1

    def require_room(self, pages: list[Page]) -> None:
        """Refuse what could be written only by dropping pages, channels or pixels."""
        if len(pages) > 1 and not self.many_pages:
            raise InputError(f"{self.name} holds one page, not {len(pages)}; write a TIFF")
        for page in pages:
            if page.colour == "other" and "other" not in self.colours:
                channels = page.pixels.shape[2]
                raise InputError(f"{self.name} cannot hold {channels} such channels; write a TIFF")
            if max(page.pixels.shape[:2]) > self.max_side:
                raise InputError(f"{self.name} ends at {self.max_side} pixels a side; write a TIFF")

    def fit(self, page: Page) -> tuple[Page, list[str]]:
        """The page as this format can hold it, and a warning for each loss."""
        losses = []
        if page.hints.get("widened"):
            losses.append(
                "saved at 8 bits a channel: the input's few levels cannot hold the result"
            )
        if page.colour == "cmyk" and "cmyk" not in self.colours:
            page = cmyk_to_rgb(page)
            losses.append(f"{self.name} has no CMYK: converted to RGB without its colour profile")
        if self.name != "TIFF":
            page = _in_plain_terms(page)
        if page.alpha is not None and not self.alpha:
            page = replace(page, alpha=None)
            losses.append(f"{self.name} has no transparency: alpha was dropped")
        for attribute, label in _METADATA.items():
            if getattr(page, attribute) and attribute not in self.metadata:
                page = replace(page, **{attribute: None})  # type: ignore[arg-type]
                losses.append(f"{self.name} cannot hold the {label}: it was dropped")
        if self.depths:
            page = self._fit_depth(page, losses)
        return page, losses

    def _fit_depth(self, page: Page, losses: list[str]) -> Page:
        samples = page.pixels
        own = page.bits or 8 * samples.itemsize
        depth = min((depth for depth in self.depths if depth >= own), default=self.depths[-1])
        if samples.dtype.kind == "u" and depth == own:
            return page
        if samples.dtype.kind != "u" or depth < own:
            held = f"{own}-bit" if samples.dtype.kind == "u" else samples.dtype.name
            losses.append(f"{self.name} cannot hold {held} samples: rounded to {depth} bits")
        if samples.min() < 0 or samples.max() > page.full_scale:
            losses.append(
                f"values outside 0 to {page.full_scale:g} were clipped; a TIFF keeps them"
            )
        return replace(
            page,
            pixels=quantised(samples, page.full_scale, depth),
            alpha=None if page.alpha is None else quantised(page.alpha, page.full_scale, depth),
            bits=depth if depth % 8 else None,
        )


def _in_plain_terms(page: Page) -> Page:
    """Undo what only TIFF can declare: premultiplied alpha, and zero as white."""
    pixels = page.pixels
    if page.hints.get("inverted"):
        pixels = (page.full_scale - pixels).clip(max=page.full_scale).astype(pixels.dtype)
    if page.hints.get("premultiplied") and page.alpha is not None:
        straight = pixels / np.maximum(page.alpha / page.full_scale, 1e-6)[..., None]
        pixels = straight if pixels.dtype.kind == "f" else straight.round().clip(0, page.full_scale)
    return replace(page, pixels=pixels.astype(page.pixels.dtype, copy=False))


def quantised(samples: Samples, full_scale: float, depth: int) -> Samples:
    """Samples rescaled, clipped and rounded to unsigned integers of `depth` bits."""
    top = 2**depth - 1
    scaled = samples.astype(np.float32) * np.float32(top / full_scale)
    return np.asarray(scaled.clip(0, top).round(), dtype=np.uint8 if depth == 8 else np.uint16)


def cmyk_to_rgb(page: Page) -> Page:
    """The light that the inks leave, by the plain formula and with no profile."""
    left = 1 - page.pixels.astype(np.float32) / page.full_scale
    light = left[..., :3] * left[..., 3:] * page.full_scale
    light = light if page.pixels.dtype.kind == "f" else light.round()
    return replace(page, pixels=light.astype(page.pixels.dtype), colour="rgb", icc_profile=None)
