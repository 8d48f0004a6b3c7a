"""Pages into a TIFF, one at a time."""

import json
from dataclasses import replace
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE

from deblur.files.formats.tiff import tags
from deblur.files.formats.tiff.layouts import DESCRIPTION, described_for
from deblur.files.page import Native, Page
from deblur.files.stack import Stack

_PHOTOMETRICS = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated", "other": "minisblack"}
_CHANNELS = {"rgb": 3, "separated": 4}
_CLASSIC_LIMIT, _COLOUR_MAP = 2**32 - 2**28, 320


def write(file: BinaryIO, pages: Stack) -> None:
    """Losslessly compressed, and in the source's byte order, on which ImageJ's tags depend."""
    rest, exifs = iter(pages), []
    first = next(rest)
    big = pages.samples * first.pixels.itemsize * (1 + (first.alpha is not None)) > _CLASSIC_LIMIT
    order = first.hints.get("order", "<")
    if len(stack := first.hints.get("stack", ())) > 1 and not first.hints.get("channel_axis"):
        shape = json.dumps({"shape": [*stack, *first.pixels.shape[:2]]})  # As tifffile reads it.
        first = replace(first, natives=(Native("", "TIFF", (DESCRIPTION, shape)),), corner=None)
    with tifffile.TiffWriter(file, bigtiff=big, byteorder=order, ome=False) as tiff:
        for page in chain([first], rest):
            tiff.write(**_samples(page), **_metadata(page, order), metadata=None, software=False)
            exifs.append(page.exif)
    tags.link(file, exifs)


def _samples(page: Page) -> dict[str, Any]:
    samples, hints = page.interleaved(), page.hints
    model = "rgb" if hints.get("rgb_first") else _PHOTOMETRICS[page.colour]
    extras = [EXTRASAMPLE.UNSPECIFIED] * (page.pixels.shape[2] - _CHANNELS.get(model, 1))
    if page.alpha is not None:
        extras += [EXTRASAMPLE.ASSOCALPHA if hints.get("premultiplied") else EXTRASAMPLE.UNASSALPHA]
    options: dict[str, Any] = {
        "photometric": "miniswhite" if hints.get("inverted") else model,
        "extrasamples": extras or None,
        "compression": "zlib",
        "compressionargs": {"level": 3},
        "predictor": samples.dtype.kind != "f" and samples.itemsize <= 4,
    }
    if samples.ndim == 3:
        options["planarconfig"] = "separate" if hints.get("planar") else "contig"
        samples = np.moveaxis(samples, -1, 0) if hints.get("planar") else samples
    if page.bits:  # tifffile packs bits only without compression.
        options |= {"bitspersample": page.bits, "compression": None, "predictor": False}
    palette = _own(page).get(_COLOUR_MAP)
    if palette is not None and samples.dtype == np.uint8:
        options |= {"photometric": "palette", "colormap": palette}
    return options | {"data": samples}


def _metadata(page: Page, order: str) -> dict[str, Any]:
    extras, own = tags.extra_tags(page, order), _own(page)
    if _COLOUR_MAP in own and page.pixels.dtype != np.uint8:
        extras.append((_COLOUR_MAP, "H", own[_COLOUR_MAP].size, own[_COLOUR_MAP].ravel(), False))
    options: dict[str, Any] = {
        "iccprofile": page.icc_profile,
        "description": described_for(own.get(DESCRIPTION, ""), page).encode() or None,
        "extratags": extras,
    }
    if resolution := page.hints.get("resolution") or page.dpi:
        options |= {"resolution": resolution, "resolutionunit": page.hints.get("unit", "inch")}
    return options


def _own(page: Page) -> dict[int, Any]:
    """The natives that tifffile writes itself."""
    return dict(content for content in page.contents() if isinstance(content, tuple))
