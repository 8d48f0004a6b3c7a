"""OME-TIFF of pages that came with no OME-XML, by the schema of June 2016."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from deblur.errors import InputError
from deblur.files.formats.tiff import writer
from deblur.files.formats.tiff.descriptions import DESCRIPTION
from deblur.files.metadata import exif
from deblur.files.page import Native, Page
from deblur.files.stack import Stack

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_TYPES = {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}
_TYPES |= {"float32": "float", "float64": "double"}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

Attributes = dict[str, str]
Position = tuple[int, int, int]
"""Of a plane: in depth, among the channels, and in time."""


def write(file: BinaryIO, pages: Stack) -> None:
    """The XML is made last, when the pages' sizes are known."""
    first, planes = pages.load(0), list[Attributes]()
    if DESCRIPTION in writer.own_natives(first):
        writer.write(file, replace(pages, load=lambda n: pages.load(n) if n else first))
        return
    caption = exif.tags_of(first.exif).get(DESCRIPTION)
    text = caption.value.decode(errors="replace") if caption else ""

    def load(index: int) -> Page:
        page = _storable(pages.load(index) if index else first)
        planes.append(_attributes(page, writer.byte_order(first)))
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


def _attributes(page: Page, order: str) -> Attributes:
    """Of `Pixels`, for this page alone."""
    samples = page.pixels.shape[2] + (page.alpha is not None)
    return {
        "Type": _TYPES[page.pixels.dtype.name],
        "SizeX": str(page.size[0]),
        "SizeY": str(page.size[1]),
        "SizeC": str(samples),
        "Interleaved": str(samples > 1 and not page.hints.get("planar")).lower(),
        "BigEndian": str(order == ">").lower(),
    }


def _xml(stack: Stack, planes: list[Attributes], caption: str) -> str:
    """One image; or one for each page, if the pages differ in size or type."""
    images = [dict(enumerate(_positions(stack)))]
    if any(each != planes[0] for each in planes):
        images = [{page: (0, 0, 0)} for page in range(len(planes))]
    root = Element("OME", xmlns=_SCHEMA)
    for number, positions in enumerate(images):
        image = SubElement(root, "Image", ID=f"Image:{number}")
        if not number and (text := _NOT_XML.sub("", caption)):
            SubElement(image, "Description").text = text
        own = planes[min(positions)]
        depth, channels, times = (1 + max(axis) for axis in zip(*positions.values(), strict=True))
        sizes = {"SizeZ": depth, "SizeT": times, "SizeC": channels * int(own["SizeC"])}
        stated = own | {name: str(size) for name, size in sizes.items()} | _physical_sizes(stack)
        pixels = SubElement(image, "Pixels", stated, ID=f"Pixels:{number}", DimensionOrder="XYCZT")
        for channel in range(channels):
            name = f"Channel:{number}:{channel}"
            SubElement(pixels, "Channel", ID=name, SamplesPerPixel=own["SizeC"])
        for page, position in positions.items():
            place = {f"First{axis}": str(n) for axis, n in zip("ZCT", position, strict=True)}
            SubElement(pixels, "TiffData", place, IFD=str(page), PlaneCount="1")
    return '<?xml version="1.0" encoding="UTF-8"?>' + tostring(root).decode()


def _positions(stack: Stack) -> Iterator[Position]:
    times, depths = dict[tuple[int, ...], int](), Counter[object]()
    for place in stack.places:
        yield depths[place], place.channel, times.setdefault(place.moment, len(times))
        depths[place] += 1


def _physical_sizes(stack: Stack) -> Attributes:
    """In micrometres, OME's default unit."""
    step, width = stack.voxel
    lengths = {"Z": step, "Y": width and width * stack.aspect, "X": width}
    return {f"PhysicalSize{axis}": f"{x / 1000:.10g}" for axis, x in lengths.items() if x}
