"""A TIFF's description for programs, made true of the pages that are written."""

import json
import math
import re
from typing import Any

import tifffile

from deblur.files.formats.tiff import ome
from deblur.files.metadata.directory import Tag
from deblur.files.metadata.prose import is_prose
from deblur.files.page import Page

DESCRIPTION = 270
IMAGEJ_TAGS = (50838, 50839)
"""The lengths of the parts of ImageJ's metadata, and those parts."""

_IMAGEJ_AXES = re.compile(r"^(?:images|channels|slices|frames|hyperstack|mode|loop)=.*\n?", re.M)
_IMAGEJ_ORIGIN = re.compile(r"^([xy])origin=(-?\d+\.?\d*(?:[eE][-+]?\d+)?)$", re.M)


def described_for(text: str, page: Page, count: int, shape: tuple[int, ...]) -> str:
    """For `count` pages like this one, each stored in that `shape`.

    They may have been cropped, turned or retyped, or be the one picture that a stack became.
    """
    if text.startswith("{"):
        return _shaped_for(text, count, shape)
    if _is_ome(text):
        return ome.for_page(ome.of_one_plane(text, page) if count == 1 else text, page)
    if count == 1 and not re.search("^images=1$", text, re.M):
        text = _IMAGEJ_AXES.sub("", text)
    offsets = dict(zip("xy", page.corner or (), strict=False))

    def moved(origin: re.Match[str]) -> str:
        return f"{origin[1]}origin={float(origin[2]) - offsets[origin[1]]}"

    return _IMAGEJ_ORIGIN.sub(moved, text) if offsets else text


def safe_description(content: tuple[int, str], page: Page) -> tuple[int, str] | None:
    """Its axes and scale, and OME's account of the instrument."""
    text = content[1]
    if text.startswith("{"):
        stated = json.loads(text)
        axes = {key: stated[key] for key in ("shape", "axes") if key in stated}
        part = text if axes == stated else json.dumps(axes)
    elif _is_ome(text):
        part = ome.safe_part(text)
    else:
        part = "".join(filter(is_prose, text.splitlines(keepends=True)))
    return content if part == text else (DESCRIPTION, part)


def safe_imagej_tags(tags: list[Tag], page: Page) -> list[Tag] | None:
    """Colours, ranges and labels. Overlays and selections may be pictures, and notes anything."""
    try:
        lengths, parts = tags
        order: Any = parts.order
        stated = tifffile.tifffile.imagej_metadata(parts.value, lengths.numbers.tolist(), order)
    except (ValueError, IndexError):
        return None
    labels = stated.get("Labels", [])
    is_labelled = all(map(is_prose, [labels] if isinstance(labels, str) else labels))
    names = ("LUTs", "Ranges", "Labels") if is_labelled else ("LUTs", "Ranges")
    kept = {name: stated[name] for name in names if name in stated}
    if kept.keys() == stated.keys():
        return tags
    made = tifffile.imagej_metadata_tag(kept, order)
    return [Tag(code, kind, value, order) for code, kind, _, value, _ in made] or None


def _is_ome(text: str) -> bool:
    return text.rstrip().endswith("OME>")


def _shaped_for(text: str, count: int, shape: tuple[int, ...]) -> str:
    """tifffile's own, whose leading axes count the pages."""
    stated = json.loads(text)
    old = stated["shape"]
    ends = [n for n in range(len(old) + 1) if math.prod(old[:n]) == count]
    end = len(old) - len(shape) if len(old) - len(shape) in ends else min(ends, default=0)
    new = [*old[:end], *shape]
    if old in (new, [*new, 1]):
        return text
    if len(new) != len(old):
        stated.pop("axes", None)
    return json.dumps(stated | {"shape": new})
