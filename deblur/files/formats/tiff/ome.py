"""OME-XML, patched as text so that all else in it stays as it was."""

import html
import re
from itertools import accumulate

from deblur.files.page import Page

_PIXELS = re.compile(r"<(?:\w+:)?Pixels\b[^>]*>")
_BLOCK = re.compile(r"<((?:\w+:)?)Pixels\b.*?</\1Pixels>", re.DOTALL)
_PLANES = re.compile(r"<((?:\w+:)?)TiffData\b[^>]*?(/>|>.*?</\1TiffData>)", re.DOTALL)
_FILE = re.compile(r"<(?:\w+:)?UUID\b([^>]*)>([^<]*)<")
_ROOT = re.compile(r"<(?:\w+:)?OME\b[^>]*>")
_FLOATS = {"float32": "float", "float64": "double"}


def sizes(text: str) -> list[tuple[int, int, int, int]]:
    """The planes of one channel, the height, the width and the channels of each image."""
    lengths = (
        [int(_get(tag, f"Size{axis}") or 1) for axis in "ZTYXC"] for tag in _PIXELS.findall(text)
    )
    return [(z * t, y, x, c) for z, t, y, x, c in lengths]


def listed_planes(text: str) -> int:
    """About the most that a reader would make room for, whatever the files hold."""
    entries = re.findall(r"""\b(?:PlaneCount|NumPlanes)\s*=\s*["']\s*\+?(\d+)""", text)
    planes = sum(abs(planes) * max(1, abs(channels) // 4) for planes, _, _, channels in sizes(text))
    return max(sum(map(int, entries)), planes)


def physical_size(text: str, axis: str) -> tuple[str | None, str]:
    """The first image's step along X, Y or Z, and its unit."""
    tag = _PIXELS.findall(text)[0]
    return _get(tag, f"PhysicalSize{axis}"), _get(tag, f"PhysicalSize{axis}Unit") or "µm"


def other_files(text: str) -> list[str]:
    """The names of those that hold planes, less the one that this text is from."""
    own = _get("".join(_ROOT.findall(text)[:1]), "UUID")
    names = {name.strip(): _get(tag, "FileName") for tag, name in _FILE.findall(text)}
    return [name for uuid, name in names.items() if name and uuid != own and len(names) > 1]


def in_one_file(text: str, counts: list[int]) -> str:
    """For a file that holds so many planes of each image, in order."""
    images = zip(accumulate(counts, initial=0), counts, strict=False)

    def gathered(block: re.Match[str]) -> str:
        first, count = next(images)
        entries = iter([f'<{block[1]}TiffData IFD="{first}" PlaneCount="{count}"/>'])
        return _PLANES.sub(lambda _: next(entries, ""), block[0])

    anonymous = _ROOT.sub(lambda root: re.sub(r"""\sUUID=["'][^"']*["']""", "", root[0]), text, 1)
    return _BLOCK.sub(gathered, anonymous)


def for_page(text: str, page: Page) -> str:
    """With the page's size, if it was cropped or turned, and its type, if that is a float's."""
    changes: dict[str, object] = {}
    if page.corner is not None:
        changes |= dict(zip(("SizeX", "SizeY"), page.size, strict=True))
    if kind := _FLOATS.get(page.pixels.dtype.name):
        changes |= {"Type": kind, "SignificantBits": 8 * page.pixels.itemsize}

    def patched(tag: re.Match[str]) -> str:
        pattern = rf"""\b({"|".join(changes)})=["'][^"']*["']"""
        return re.sub(pattern, lambda old: f'{old[1]}="{changes[old[1]]}"', tag[0])

    return _PIXELS.sub(patched, text) if changes else text


def _get(tag: str, name: str) -> str | None:
    found = re.search(rf"""\b{name}\s*=\s*(["'])(.*?)\1""", tag)
    return html.unescape(found[2]) if found else None
