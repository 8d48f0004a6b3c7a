"""Pages into a TIFF, one at a time."""

import json
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE

from deblur.files.formats.tiff import tags
from deblur.files.formats.tiff.descriptions import DESCRIPTION, described_for
from deblur.files.metadata import exif
from deblur.files.metadata.directory import Tags
from deblur.files.page import Native, Page
from deblur.files.stack import Stack

_PHOTOMETRICS = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated", "other": "minisblack"}
_CHANNELS = {"rgb": 3, "separated": 4}
_MASK_PAGE: dict[str, Any] = {"subfiletype": 4, "photometric": "mask", "compression": "zlib"}
_CLASSIC_LIMIT, _COLOUR_MAP = 2**32 - 2**28, 320


def write(file: BinaryIO, pages: Stack, description: Callable[[], str] | None = None) -> None:
    """A `description` is asked for after the last page, and replaces that of the first."""
    rest, exifs = iter(pages), list[Tags]()
    first = next(rest)
    big = pages.samples * first.pixels.itemsize * (1 + (first.alpha is not None)) > _CLASSIC_LIMIT
    order = _byte_order(first)
    if len(pages.shape) > 1 and DESCRIPTION not in own_natives(first):
        stated = {"shape": pages.shape + first.interleaved().shape}  # As tifffile has it.
        axes = Native("", "plain TIFF", (DESCRIPTION, json.dumps(stated)))
        first = replace(first, natives=(*first.natives, axes))
    with tifffile.TiffWriter(file, bigtiff=big, byteorder=order, ome=False) as tiff:
        camera, start = exif.with_note_in_place(exif.tags_of(first.exif), tiff.filehandle.tell())
        tiff.filehandle.write(start)
        for page in chain([first], rest):
            mask = page.alpha if page.hints.get("mask_page") else None
            samples = _samples(page if mask is None else replace(page, alpha=None))
            metadata = _metadata(page, order, len(pages), samples["data"].shape)
            tiff.write(**samples, **metadata, metadata=None, software=False)
            exifs.append(exif.tags_of(page.exif) if exifs else camera)
            if mask is not None:
                tiff.write(mask != 0, **_MASK_PAGE, metadata=None, software=False)
                exifs.append({})
        if description is not None:
            tiff.overwrite_description(description())
    tags.link(file, exifs)


def _byte_order(page: Page) -> Any:
    """The source's, on which ImageJ's tags and a maker note depend."""
    note = exif.maker_note(exif.tags_of(page.exif))
    return note.order if note else page.hints.get("order", "<")


def _samples(page: Page) -> dict[str, Any]:
    samples, hints = page.interleaved(), page.hints
    model = "rgb" if hints.get("rgb_first") else _PHOTOMETRICS[page.colour]
    extras = [EXTRASAMPLE.UNSPECIFIED] * (page.pixels.shape[2] - _CHANNELS.get(model, 1))
    if page.alpha is not None:
        extras += [EXTRASAMPLE.ASSOCALPHA if hints.get("premultiplied") else EXTRASAMPLE.UNASSALPHA]
    options: dict[str, Any] = {
        "photometric": "miniswhite" if hints.get("inverted") else model,
        "extrasamples": extras or None,
        # ImageJ inflates no 64-bit samples, and before 1.53v it ignores a predictor under Deflate.
        "compression": "zlib" if samples.itemsize < 8 else None,
        "compressionargs": {"level": 3},
    }
    if samples.ndim == 3:
        options["planarconfig"] = "separate" if hints.get("planar") else "contig"
        samples = np.moveaxis(samples, -1, 0) if hints.get("planar") else samples
    if page.bits:  # tifffile packs bits only without compression.
        options |= {"bitspersample": page.bits, "compression": None}
    palette = own_natives(page).get(_COLOUR_MAP)
    if palette is not None and samples.dtype == np.uint8:
        options |= {"photometric": "palette", "colormap": palette}
    return options | {"data": samples}


def _metadata(page: Page, order: str, count: int, shape: tuple[int, ...]) -> dict[str, Any]:
    extras, own = tags.extra_tags(page, order), own_natives(page)
    extras = [tag for tag in extras if tag[0] != DESCRIPTION or DESCRIPTION not in own]
    if _COLOUR_MAP in own and page.pixels.dtype != np.uint8:
        extras.append((_COLOUR_MAP, "H", own[_COLOUR_MAP].size, own[_COLOUR_MAP].ravel(), False))
    options: dict[str, Any] = {
        "iccprofile": page.icc_profile,
        "description": described_for(own.get(DESCRIPTION, ""), page, count, shape).encode() or None,
        "extratags": extras,
    }
    if resolution := page.hints.get("resolution") or page.dpi:
        options |= {"resolution": resolution, "resolutionunit": page.hints.get("unit", "inch")}
    return options


def own_natives(page: Page) -> dict[int, Any]:
    """The natives that tifffile writes itself."""
    return dict(content for content in page.contents() if isinstance(content, tuple))
