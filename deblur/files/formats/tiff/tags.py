"""A TIFF's tags as a page's metadata, and back."""

import math
import mmap
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, BinaryIO

import tifffile

from deblur.files.formats.tiff import geography
from deblur.files.formats.tiff.descriptions import DESCRIPTION, IMAGEJ_TAGS, safe_imagej_tags
from deblur.files.formats.tiff.layouts import is_structured
from deblur.files.metadata import exif, iptc
from deblur.files.metadata.directory import ASCII, EXIF, GPS, LONG, Layout, Tag, Tags
from deblur.files.metadata.prose import is_prose
from deblur.files.page import Native, Page, all_of

_XMP, _IPTC, _PHOTOSHOP, _PROFILE, _NO_DATA, _COLOUR_MAP = 700, 33723, 34377, 34675, 42113, 320
_BYTE, _UNDEFINED, _DIRECTORIES = 1, 7, (13, 18)
# Text and colour, which EXIF's first directory has too.
_SHARED = {269, 270, 271, 272, 285, 301, 305, 306, 315, 316, 318, 319, 18246, 18249, 33432}
_SHARED |= {*range(40091, 40096), EXIF, GPS}
# How the samples were stored, and what was known of their values.
_STORAGE = {*range(254, 267), 273, 274, *range(277, 285), *range(288, 294), 296, 297, 317}
_STORAGE |= {*range(320, 329), 332, 334, *range(338, 342), 347, *range(512, 522), *range(529, 533)}
_STORAGE |= {32995, 32996, 32997, 32998, 50674}
_GDAL_METADATA = 42112
_STATISTICS = re.compile(rb'<Item name="STATISTICS_[^<>]*>[^<>]*</Item>')
# These hold addresses in the file, or pictures of their own.
_UNMOVABLE = {330: "the reduced copies", 37724: "Photoshop's layers", 52545: "the credentials"}
_UNMOVABLE |= dict.fromkeys((33628, 33629, 33630, 33631, 34412), "the microscope's own tags")
# tifffile refuses the pointers' own codes. These unassigned neighbours sort into the same
# places, and are renamed once the directories have addresses.
_STAND_INS = {EXIF: EXIF - 1, GPS: GPS + 1}


def details_of(page: tifffile.TiffPage) -> dict[str, Any]:
    """The attributes of a `Page` that come from its tags."""
    with (
        open(page.parent.filehandle.path, "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        tags, _, is_whole = Layout.of(data).read(data, page.offset)
        # Editors leave stale pointers to EXIF, but the picture depends on the page's own tags.
        if not (is_whole or Layout.of(data).read(data, page.offset, parent=0)[2]):
            raise ValueError("its tags reach past the end of the file")
    if is_structured(page):
        tags.pop(DESCRIPTION, None)
    if tags.get(305, Tag(0, ASCII, b"")).value == b"tifffile.py\0":
        del tags[305]
    taken = {code: tags.pop(code, None) for code in (_XMP, _IPTC, _PHOTOSHOP, _PROFILE, _NO_DATA)}
    xmp, records, resources, profile, gap = (tag.value if tag else None for tag in taken.values())
    if records and not iptc.records_in(resources):
        resources = iptc.as_resource(records) + (resources or b"")
    shared = [tag for code, tag in tags.items() if code in _SHARED and _is_sound(tag)]
    imagej = [tags.pop(code) for code in IMAGEJ_TAGS if code in tags]
    natives = [_native(tag) for code, tag in tags.items() if code not in _SHARED | _STORAGE]
    natives += [Native("part of the EXIF, as damaged")] * (not is_whole)
    if (note := exif.maker_note(tags)) and not exif.can_stay(note):
        natives.append(Native(exif.NOTES_PLACE))
    try:
        no_data = _no_data(gap or b"")
    except ValueError:
        no_data, natives = None, [*natives, Native("the no-data value, which is no number")]
    if imagej:
        label = "ImageJ's colours, labels, notes and overlays"
        natives.append(Native(label, "plain TIFF", imagej, safe_part=safe_imagej_tags))
    if page.parent.is_imagej and page.colormap is not None:
        colours = _COLOUR_MAP, page.colormap
        natives.append(Native("ImageJ's colours", "plain TIFF", colours, safe_part=all_of))
    return {
        "exif": exif.built_from(shared, page.parent.byteorder),
        "xmp": xmp,
        "iptc": resources,
        "icc_profile": profile,
        "no_data": no_data,
        "natives": tuple(natives),
    }


def extra_tags(page: Page, order: str) -> list[tuple[Any, ...]]:
    """For tifffile, with a stand-in for each pointer."""
    camera = exif.tags_of(page.exif)
    tags = [tag for tag in camera.values() if tag.code in _SHARED - {EXIF, GPS}]
    own = [tag for content in page.contents() if isinstance(content, list) for tag in content]
    tags += [geography.moved(tag, *page.corner) for tag in own] if page.corner else own
    tags += [Tag(_STAND_INS[code], LONG, bytes(4)) for code in _directories(camera)]
    gap = None if page.no_data is None else f"{page.no_data:.17g}\0".encode()
    blocks = (
        (_XMP, _BYTE, page.xmp),
        (_IPTC, _UNDEFINED, iptc.records_in(page.iptc)),
        (_PHOTOSHOP, _BYTE, page.iptc),
        (_NO_DATA, ASCII, gap),
    )
    tags += [Tag(code, kind, value) for code, kind, value in blocks if value]
    kinds = ((tag, ASCII if tag.kind == 129 else tag.kind) for tag in tags if tag.count)
    return [(tag.code, kind, tag.count, tag.packed(order), False) for tag, kind in kinds]


def link(file: BinaryIO, exifs: Iterable[Tags]) -> None:
    """Append each page's directories to a finished TIFF, and point its stand-ins at them."""
    wanted = {index: found for index, each in enumerate(exifs) if (found := _directories(each))}
    if not wanted:
        return
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        layout = Layout(tiff.byteorder, tiff.is_bigtiff)
        entries = {n: {t.code: t.offset for t in tiff.pages[n].aspage().tags} for n in wanted}
    for index, directories in wanted.items():
        for code, children in directories.items():
            file.write(bytes(file.seek(0, 2) % 2))
            address = file.tell()
            file.write(layout.encode(children.values(), address))
            file.seek(entries[index][_STAND_INS[code]])
            file.write(layout.pointer(code, address))


def _no_data(text: bytes) -> float | None:
    """Old versions of GDAL on Windows wrote NaN as 1.#QNAN, and infinity as 1.#INF."""
    text = text.strip(b"\0 ").replace(b",", b".")
    return math.nan if b"#" in text else float(text) if text else None


def _directories(tags: Tags) -> dict[int, Tags]:
    return {code: tag.children for code, tag in tags.items() if tag.children}


def _is_sound(tag: Tag) -> bool:
    return bool(tag.children) or tag.code not in _STAND_INS


def _native(tag: Tag) -> Native:
    label = f"TIFF's tag {tag.code}"
    if tag.code in _UNMOVABLE or tag.kind in _DIRECTORIES:
        return Native(_UNMOVABLE.get(tag.code, label))
    if tag.code in geography.CODES:
        return Native(
            "the georeferencing", "TIFF", [tag], tag.code in geography.PLACED, _geographic
        )
    if tag.code == _GDAL_METADATA:  # Programs would stretch the result by the input's statistics.
        tag = replace(tag, value=_STATISTICS.sub(b"", tag.value))
        return Native("GDAL's metadata", "TIFF", [tag], safe_part=_geographic)
    return Native(label, "TIFF", [tag])


def _geographic(tags: list[Tag], page: Page) -> list[Tag] | None:
    """They are safe after a crop, and give the location away."""
    lines = (line for tag in tags if tag.kind == ASCII for line in tag.value.split(b"><"))
    return tags if not page.hides_location and all(map(is_prose, lines)) else None
