"""OME-TIFF of pages that came with no OME-XML."""

import re
from collections import Counter
from dataclasses import replace
from itertools import permutations, product
from typing import Any, BinaryIO

import numpy as np
from tifffile import OmeXml

from deblur.files.formats.tiff import ome, writer
from deblur.files.formats.tiff.descriptions import DESCRIPTION
from deblur.files.metadata import exif
from deblur.files.page import Native, Page
from deblur.files.stack import Stack
from deblur.ground.errors import InputError

_TYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

Plane = tuple[str, tuple[int, int, int, int, int]]
"""Its type, and its shape as tifffile stores it: separate samples, 1, height, width, others."""


def write(file: BinaryIO, pages: Stack) -> None:
    """The XML is made last, when the pages' sizes are known."""
    first, planes = pages.load(0), list[Plane]()
    if DESCRIPTION in writer.own_natives(first):
        writer.write(file, replace(pages, load=lambda n: pages.load(n) if n else first))
        return
    caption = exif.tags_of(first.exif).get(DESCRIPTION)
    text = caption.value.decode(errors="replace") if caption else ""

    def load(index: int) -> Page:
        page = _storable(pages.load(index) if index else first)
        planes.append(_plane(page))
        stand_in = Native("", "TIFF", (DESCRIPTION, "OME"))
        return page if index else replace(page, natives=(*page.natives, stand_in))

    writer.write(file, replace(pages, load=load), lambda: _xml(pages, planes, text))


def _storable(page: Page) -> Page:
    """OME has no half floats, no packed bits, and one directory for each plane."""
    kind = np.dtype(np.float32) if page.pixels.dtype == np.float16 else page.pixels.dtype
    if kind.name not in _TYPES:
        raise InputError(f"OME-TIFF cannot hold {kind.name} samples; leave .ome out of the name")
    return replace(
        page,
        pixels=page.pixels.astype(kind, copy=False),
        alpha=None if page.alpha is None else page.alpha.astype(kind, copy=False),
        bits=None,
        hints=page.hints | {"mask_page": False},
    )


def _plane(page: Page) -> Plane:
    samples = page.pixels.shape[2] + (page.alpha is not None)
    separate, interleaved = (samples, 1) if page.hints.get("planar") else (1, samples)
    return page.pixels.dtype.name, (separate, 1, page.size[1], page.size[0], interleaved)


def _xml(stack: Stack, planes: list[Plane], caption: str) -> str:
    """One image; or one for each page, unless the pages are alike and fill a grid."""
    grid = _grid(stack) if len(set(planes)) == 1 else {}
    images, count = (planes[:1], len(planes)) if grid else (planes, 1)
    xml, details = OmeXml(UUID=""), _physical_sizes(stack)
    details |= {"Description": _NOT_XML.sub("", caption)} if caption else {}
    for kind, stored in images:
        separate, _, height, width, interleaved = stored
        axes = grid | {"S": separate} if separate > 1 else grid
        axes = axes | {"Y": height, "X": width} | ({"S": interleaved} if interleaved > 1 else {})
        xml.addimage(kind, [*axes.values()], (count, *stored), axes="".join(axes), **details)
    text = ome.in_one_file(xml.tostring(), [count] * len(images))
    return text.encode("ascii", "xmlcharrefreplace").decode()  # TIFF's texts are ASCII.


def _grid(stack: Stack) -> dict[str, int]:
    """The lengths of T, Z and C, in the order that the pages run through them, if there is one."""
    times, depths, positions = dict[tuple[int, ...], int](), Counter[object](), []
    for place in stack.places:
        time = times.setdefault(place.moment, len(times))
        positions.append({"T": time, "Z": depths[place], "C": place.channel})
        depths[place] += 1
    for order in permutations("TZC"):
        grid = {axis: 1 + positions[-1][axis] for axis in order}
        found = [tuple(each[axis] for axis in order) for each in positions]
        if found == list(product(*map(range, grid.values()))):
            return grid
    return {}


def _physical_sizes(stack: Stack) -> dict[str, Any]:
    """In micrometres, OME's default unit."""
    step, width = stack.voxel
    lengths = {"Z": step, "Y": width and width * stack.aspect, "X": width}
    return {f"PhysicalSize{axis}": f"{x / 1000:.10g}" for axis, x in lengths.items() if x}
