"""Fit a page to what a format can hold, and say what that loses."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image

from deblur.files import colour, sensor
from deblur.files.allow_list import allowed
from deblur.files.metadata import exif, icc, iptc, xmp
from deblur.files.page import Colour, Page, Samples
from deblur.files.stack import Stack
from deblur.ground.errors import InputError
from deblur.ground.limits import SizeCheck

_LABELS = {
    "icc_profile": "the ICC profile",
    "cicp": "the colour description (nclx or cICP)",
    "dpi": "the resolution",
    "exif": "the EXIF",
    "xmp": "the XMP",
    "iptc": "the IPTC",
    "no_data": "the no-data value",
    "gain_map": "the HDR gain map",
    "clip": "the motion photo's video",
}
_THUMBNAIL_SIDE = 160


@dataclass(frozen=True)
class Format:
    """An image format: how to recognise, read and write it, and what it can hold.

    Attributes
    ----------
    signature
        A pattern for the file's first bytes.
    write
        None for a format that is only read.
    depths
        The unsigned integer depths on offer; empty if any sample type will do.
    metadata
        The attributes of a page that it holds.
    keywords
        Those of the texts that it holds by itself, not in EXIF; None for all.
    max_blocks
        The most bytes of EXIF, and of XMP.
    dialects
        The other names of formats whose natives it holds.
    """

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    read: Callable[[Path, SizeCheck], Stack]
    write: Callable[[BinaryIO, Stack], None] | None = None
    metadata: tuple[str, ...] = ()
    depths: tuple[int, ...] = (8,)
    colours: tuple[Colour, ...] = ("grey", "rgb")
    alpha: bool = True
    keywords: tuple[str, ...] | None = ()
    many_pages: bool = False
    max_side: int = 2**31 - 1
    max_blocks: tuple[int, int] = (2**31 - 1, 2**31 - 1)
    max_dpi: float = 5e7
    dialects: tuple[str, ...] = ()

    @property
    def is_tiff(self) -> bool:
        """Whether it is plain TIFF or OME's."""
        return self.name.endswith("TIFF")

    def require_room(self, page: Page, count: int) -> None:
        """Refuse so many such pages, if that means dropping pages, channels or pixels."""
        if count > 1 and not self.many_pages:
            raise InputError(f"{self.name} holds one page, not {count}; write a TIFF")
        if page.colour == "other" and "other" not in self.colours:
            channels = page.pixels.shape[2]
            raise InputError(f"{self.name} cannot hold {channels} such channels; write a TIFF")
        if max(page.size) > self.max_side:
            size, most = "×".join(map(str, page.size)), self.max_side
            raise InputError(f"it is {size} pixels, and {self.name} ends at {most}; write a TIFF")

    def fit(self, page: Page, losses: list[str]) -> Page:
        """The page as this format can hold it. `losses` gets a warning for each."""
        page = allowed(page, losses)
        if page.hints.get("widened"):
            losses.append(
                "saved at 8 bits a channel: the input's few levels cannot hold the result"
            )
        page = self._fit_colours(page, losses)
        if not self.is_tiff:
            page = _in_plain_terms(page)
        elif page.bits and not page.hints.get("packed"):  # Few programs read TIFFs of 10 bits.
            page = _at_depth(page, 16)
        if page.alpha is not None and not self.alpha:
            page = replace(page, alpha=None)
            losses.append(f"{self.name} has no transparency: alpha was dropped")
        page = self._fit_natives(self._fit_texts(self._fit_blocks(page, losses), losses), losses)
        page = _with_true_xmp(page, losses)
        return self._fit_depth(page, losses) if self.depths else page

    def _fit_colours(self, page: Page, losses: list[str]) -> Page:
        """A format for viewing keeps how it looks. One for arrays keeps its numbers."""
        if self.depths == (8,) and page.is_raw:
            page = colour.as_camera_would(page)
        elif self.depths and page.is_raw and sensor.is_linear(page):  # Many viewers assume sRGB.
            page = sensor.with_curve(page, page.hints["exposure"])
        has_profile = "icc_profile" in self.metadata
        if page.cicp and "cicp" not in self.metadata and (has_profile or self.depths):
            convert = colour.tone_mapped if colour.is_hdr(page) else colour.with_profile_for_cicp
            page = convert(page)
        gain_map = page.gain_map
        if self.name == "HEIC" and gain_map and not (gain_map.is_apples or gain_map.iso):
            page = replace(page, gain_map=None)
            losses.append(self._lacks("a gain map that only XMP describes"))
        is_held = page.colour in self.colours
        if page.icc_profile and (not is_held or (self.depths and not has_profile)):
            with suppress(RuntimeError):  # The profile is damaged.
                was, page = page.colour, colour.converted(page, icc.srgb_profile())
                losses += [f"{self.name} has no CMYK: converted to sRGB"] * (was == "cmyk")
                return page if has_profile else replace(page, icc_profile=None)
        if page.colour == "cmyk" and not is_held:
            losses.append(f"{self.name} has no CMYK: converted to RGB with no colour profile")
            return cmyk_to_rgb(page)
        return page if is_held else replace(page, icc_profile=None)

    def _fit_blocks(self, page: Page, losses: list[str]) -> Page:
        limits = dict(zip(("exif", "xmp"), self.max_blocks, strict=True))
        limits["xmp"] -= xmp.ANNOUNCEMENT * bool(page.gain_map or page.clip)
        for name, label in _LABELS.items():
            value = getattr(page, name)
            is_long = name in limits and len(value or b"") > limits[name]
            is_long |= name == "dpi" and not all(dots <= self.max_dpi for dots in value or ())
            if value is not None and (name not in self.metadata or is_long):
                page = replace(page, **{name: None})  # type: ignore[arg-type]
                if name != "iptc" or iptc.records_in(value):
                    why = ", which is too fine" if name == "dpi" else ", which is too long"
                    losses.append(self._lacks(label + why * is_long))
        if page.iptc and page.is_turned:
            page = replace(page, iptc=iptc.without_thumbnails(page.iptc))
        if page.exif and page.is_rearranged:
            return replace(page, exif=exif.for_picture(page.exif, page.size, lambda: _small(page)))
        return page

    def _fit_texts(self, page: Page, losses: list[str]) -> Page:
        if self.keywords is None:
            return page
        others = {key: text for key, text in page.texts.items() if key not in self.keywords}
        camera, left = exif.with_texts(page.exif, others)
        if "exif" not in self.metadata or len(camera or b"") > self.max_blocks[0]:
            camera, left = page.exif, list(others)
        losses += [self._lacks(f"the text {keyword!r}") for keyword in left]
        kept = {key: text for key, text in page.texts.items() if key not in others}
        return replace(page, exif=camera, texts=kept)

    def _fit_natives(self, page: Page, losses: list[str]) -> Page:
        kept = []
        for native in page.natives:
            if not native.format:
                loss = f"dropped {native.label}"
            elif native.format not in (self.name, *self.dialects):
                loss = self._lacks(native.label)
            elif native.placed and page.is_turned:
                loss = f"dropped {native.label}, since the picture was turned"
            else:
                kept.append(native)
                continue
            losses += [loss] if native.label else []
        if kept and page.corner is not None:
            losses += page.hints.get("crop_losses", [])
        note = exif.maker_note(exif.tags_of(page.exif))
        if self.is_tiff and note and not exif.can_stay(note):
            losses.append(f"dropped {exif.NOTES_PLACE}")
        return replace(page, natives=tuple(kept))

    def _lacks(self, label: str) -> str:
        return f"{self.name} cannot hold {label}: it was dropped"

    def _fit_depth(self, page: Page, losses: list[str]) -> Page:
        samples = page.pixels
        own = page.bits or 8 * samples.itemsize
        depth = min((depth for depth in self.depths if depth >= own), default=self.depths[-1])
        if samples.dtype.kind == "u" and depth == own:
            return page
        if samples.dtype.kind != "u" or depth < own:
            held = f"{own}-bit" if samples.dtype.kind == "u" else samples.dtype.name
            losses.append(f"{self.name} cannot hold {held} samples: rounded to {depth} bits")
        if not (samples.min() >= 0 and samples.max() <= page.full_scale):
            losses.append(
                f"values outside 0 to {page.full_scale:g} were clipped; a TIFF keeps them"
            )
        return _at_depth(page, depth)


def _with_true_xmp(page: Page, losses: list[str]) -> Page:
    """For a page whose natives are those that will be written."""
    if page.xmp is None:
        return page
    text = xmp.without_attachments(page.xmp)
    if not any(native.label == xmp.EXTENSION for native in page.natives):
        text = xmp.without_extension(text)
    if page.is_rearranged:
        if (unplaced := xmp.without_places(text)) != text:
            losses.append("dropped the XMP's regions, panorama or thumbnails, as it was turned")
        text = xmp.with_size(unplaced, page.size)
    return replace(page, xmp=text)


def _at_depth(page: Page, depth: int) -> Page:
    return replace(
        page,
        pixels=quantised(page.pixels, page.full_scale, depth),
        alpha=None if page.alpha is None else quantised(page.alpha, page.full_scale, depth),
        bits=depth if depth % 8 else None,
    )


def _small(page: Page) -> Image.Image:
    step = max(1, max(page.size) // (4 * _THUMBNAIL_SIDE))
    page = replace(page, pixels=page.pixels[::step, ::step])
    page = cmyk_to_rgb(page) if page.colour == "cmyk" else page
    samples = quantised(page.pixels, page.full_scale, 8)
    picture = Image.fromarray(samples if page.colour == "rgb" else samples[..., 0])
    picture.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))
    return picture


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
    """Samples rescaled, clipped and rounded to unsigned integers of `depth` bits; NaN is 0."""
    top = 2**depth - 1
    scaled = np.nan_to_num(samples.astype(np.float32) * np.float32(top / full_scale), copy=False)
    return np.asarray(scaled.clip(0, top).round(), dtype=np.uint8 if depth == 8 else np.uint16)


def cmyk_to_rgb(page: Page) -> Page:
    """The light that the inks leave, by the plain formula and with no profile."""
    left = 1 - page.pixels.astype(np.float32) / page.full_scale
    light = left[..., :3] * left[..., 3:] * page.full_scale
    light = light if page.pixels.dtype.kind == "f" else light.round()
    return replace(page, pixels=light.astype(page.pixels.dtype), colour="rgb", icc_profile=None)
