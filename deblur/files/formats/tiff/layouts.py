"""What a TIFF's description says of its pages: ImageJ's and OME's axes and scale."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from deblur.files.formats.tiff import ome
from deblur.files.formats.tiff.descriptions import DESCRIPTION, safe_description
from deblur.files.page import Native, Page
from deblur.files.stack import places_along
from deblur.formation.raster import Place
from deblur.ground.errors import InputError
from deblur.ground.limits import SizeCheck, sized_as
from deblur.ground.options import Voxel

_SQUARE = 0.02  # Pixels whose sides differ by less are square.
_NANOMETRES = {
    **dict.fromkeys(("um", "µm", "μm", "micron", "microns", "\\u00B5m"), 1e3),
    **{"nm": 1.0, "mm": 1e6, "cm": 1e7, "m": 1e9, "Å": 0.1, "\\u00C5": 0.1, "pm": 1e-3},
}


@dataclass(frozen=True)
class PageLayout:
    """There are more `places` than `pages` if only the first page has a directory.

    `masks` are by the index of their page. `losses` are what the file holds besides.
    """

    pages: list[tifffile.TiffPage]
    places: list[Place]
    voxel: Voxel = (None, None)
    description: Native | None = None
    aspect: float = 1.0
    masks: dict[int, tifffile.TiffPage] = field(default_factory=dict)
    losses: tuple[Native, ...] = ()
    lengths: tuple[int, ...] = ()

    def source(self, index: int) -> tuple[tifffile.TiffPage, int]:
        """The directory that describes a page, and how many pages lie between."""
        return (self.pages[index], 0) if index < len(self.pages) else (self.pages[0], index)

    def dressed(self, index: int, page: Page) -> Page:
        """The first page carries the description of all."""
        if index >= len(self.pages):
            return replace(page, natives=())
        shared = () if index else filter(None, (self.description, *self.losses))
        return replace(page, natives=(*page.natives, *shared))


def is_structured(page: tifffile.TiffPage) -> bool:
    """Whether its description is for programs, and not a caption."""
    return page.is_imagej or page.is_ome or page.is_shaped


def layout_of(tiff: tifffile.TiffFile, check: SizeCheck) -> PageLayout:
    """After `check` has passed all of its pages."""
    is_void = _is_description_void(tiff)
    layout = _of_ome(tiff, check) if tiff.is_ome and not is_void else None
    if layout is None:
        found = [_full_size(page.aspage()) for page in tiff.pages]
        full = [page for page in found if not page.is_reduced] or found
        pages, masks = list[tifffile.TiffPage](), {}
        for page in full:
            if page.is_mask and pages:
                masks[len(pages) - 1] = page
            else:
                pages.append(page)
        losses = (Native("the reduced copies"),) * (len(full) < len(found))
        layout = PageLayout(pages, places_along("Z", [len(pages)]), masks=masks, losses=losses)
        if is_void:
            layout = replace(layout, description=Native("the description, as damaged or stale"))
        else:
            layout = _described(layout, tiff, check)
    mean = sum(page.size for page in layout.pages) / len(layout.pages)
    depth, height = layout.pages[0].samplesperpixel, max(p.imagelength for p in layout.pages)
    check(len(layout.places), height, math.ceil(mean / depth / height), depth)
    for page in (*layout.pages, *layout.masks.values()):
        check(1, page.imagelength, page.imagewidth, page.samplesperpixel)
        with sized_as(f"tiles of {page.tilewidth}×{page.tilelength} pixels"):
            check(1, page.tilelength, page.tilewidth, page.samplesperpixel)
    return layout


@contextmanager
def reopened(page: tifffile.TiffPage) -> Iterator[None]:
    """The other files of a set are kept closed, since there may be thousands."""
    handle = page.parent.filehandle
    was_closed = handle.closed
    handle.open()
    try:
        yield
    finally:
        if was_closed:
            handle.close()


def is_ome(path: Path) -> bool:
    """Whether a TIFF has an OME description."""
    with tifffile.TiffFile(path) as tiff:
        return bool(tiff.is_ome)


def companions(path: Path) -> list[Path]:
    """The other files that hold pages of this one's OME set."""
    with tifffile.TiffFile(path) as tiff:
        names = ome.Description(tiff.pages.first.description).other_files if tiff.is_ome else []
    return [path.parent / name for name in names]


def _full_size(page: tifffile.TiffPage) -> tifffile.TiffPage:
    """As in TIFF/EP, a thumbnail may have the picture below it."""
    below = (each.aspage() for each in page.pages or ()) if page.is_reduced else ()
    return next((each for each in below if not each.is_reduced), page)


def _of_ome(tiff: tifffile.TiffFile, check: SizeCheck) -> PageLayout | None:
    stated = ome.Description(text := tiff.pages.first.description)
    for size in stated.sizes:
        check(*size)
    check(stated.listed_planes, 1, 1, 1)
    missing = [n for n in stated.other_files if not Path(tiff.filehandle.dirname, n).is_file()]
    if missing:
        raise InputError(f"its OME set lacks the file {missing[0]}; put that beside it")
    series = [each for each in tiff.series if each.kind == "ome"]
    if len(series) != len(stated.sizes) or not series:
        return None
    if any(page is None for each in series for page in each.pages):
        raise ValueError("planes of its OME description are missing")
    pages = [_whole(page) for each in series for page in each.pages]
    places = [place for n, each in enumerate(series) for place in _places(each, n)]
    text = ome.in_one_file(text, [len(each.pages) for each in series])
    step, height, width = (_length(*stated.physical_size(axis)) for axis in "ZYX")
    description = _description("the OME description", "TIFF", text)
    layout = PageLayout(pages, places, (step, width or height), description, _aspect(height, width))
    return replace(layout, lengths=_lengths(series[0]) * (len(series) == 1))


def _whole(page: Any) -> tifffile.TiffPage:
    with reopened(page):
        whole: tifffile.TiffPage = page.aspage()
    return whole


def _is_description_void(tiff: tifffile.TiffFile) -> bool:
    """Editors resize a picture and keep its shape's text. One page needs no OME-XML to be read."""
    first = tiff.pages.first
    try:
        if tiff.is_ome and len(tiff.pages) == 1:
            ElementTree.fromstring(first.description)
        elif first.is_shaped and first.description.startswith("{"):
            sides = {first.imagelength, first.imagewidth} - {1}
            return not sides <= set(json.loads(first.description)["shape"])
    except (ElementTree.ParseError, ValueError, KeyError, TypeError):
        return True
    return False


def _described(plain: PageLayout, tiff: tifffile.TiffFile, check: SizeCheck) -> PageLayout:
    """With the axes and scale that ImageJ or tifffile gave to the pages."""
    pages, first = plain.pages, plain.pages[0]
    if tiff.is_ome:
        return replace(plain, description=Native("the OME description, which is of other files"))
    if not (tiff.is_imagej or tiff.is_shaped):
        return plain
    stated = tiff.imagej_metadata or {}
    check(_stated_pages(first, stated), 1, 1, 1)  # tifffile makes a list of so many.
    series = tiff.series[0]
    count = series.size // first.size if series.is_truncated else len(pages)
    check(count, first.imagelength, first.imagewidth, first.samplesperpixel)
    if stated.get("images", 0) > count:
        raise ValueError(f"it has {count} of its {stated['images']} pages")
    if series.is_truncated and first.dataoffsets[0] + series.nbytes > tiff.filehandle.size:
        raise ValueError("its samples reach past the end of the file")
    places = _places(series, 0) if series.size == count * first.size else []
    if tiff.is_imagej:
        label, text, unit = "ImageJ's description", first.description, stated.get("unit")
        # ImageJ leaves out a spacing of 1, and has pixels of 1 if it states no resolution.
        step = _length(stated.get("spacing", 1), stated.get("zunit", unit))
        width, height = (
            _length(1 / per_unit if per_unit else None, stated.get(name, unit))
            for per_unit, name in zip(first.resolution, ("unit", "yunit"), strict=True)
        )
        voxel, aspect = (step, width), _aspect(height, width)
    else:
        stated = json.loads(first.description) if first.description.startswith("{") else {}
        stated = {"shape": series.shape} | {k: v for k, v in stated.items() if k != "truncated"}
        label, text = "the description" * (len(stated) > 1), json.dumps(stated)
        voxel, aspect = (None, None), 1.0
        if len(places) != count:  # It is of the first of several arrays, whose own are not kept.
            return replace(plain, description=Native(label))
    places, lengths = (places, _lengths(series)) if len(places) == count else (plain.places, ())
    description = _description(label, "plain TIFF", text)
    return replace(
        plain, places=places, voxel=voxel, description=description, aspect=aspect, lengths=lengths
    )


def _description(label: str, dialect: str, text: str) -> Native:
    return Native(label, dialect, (DESCRIPTION, text), safe_part=safe_description)


def _stated_pages(first: tifffile.TiffPage, imagej: dict[str, Any]) -> int:
    if first.is_imagej:
        counts = [abs(imagej.get(axis, 1)) for axis in ("channels", "slices", "frames", "images")]
        return int(max(math.prod(counts[:3]) // first.samplesperpixel, counts[3]))
    shape = re.search(r'shape"?[:=]\s*[[(]([^])]*)', first.shaped_description or "")
    return math.prod(map(int, re.findall(r"\d+", shape[1] if shape else ""))) // max(1, first.size)


def _places(series: tifffile.TiffPageSeries, number: int) -> list[Place]:
    lengths = _lengths(series)
    return places_along(series.axes[: len(lengths)], lengths, number)


def _lengths(series: tifffile.TiffPageSeries) -> tuple[int, ...]:
    """Of its axes that lie outside a page."""
    outside = len(series.shape)
    while outside and math.prod(series.shape[outside:]) < series.keyframe.size:
        outside -= 1
    return series.shape[:outside]


def _length(value: Any, unit: Any) -> float | None:
    """A stack that was recorded upwards may state a negative step."""
    try:
        length = abs(float(value)) * _NANOMETRES[unit]
    except (KeyError, TypeError, ValueError):
        return None
    return length if 0 < length < math.inf else None


def _aspect(height: float | None, width: float | None) -> float:
    ratio = height / width if height and width else 1.0
    return ratio if abs(ratio - 1) > _SQUARE else 1.0
