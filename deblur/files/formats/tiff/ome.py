"""OME-XML, patched as text where it can be, so that all else in it stays as it was."""

import html
import re
from itertools import accumulate
from xml.dom.minidom import Element, parseString

from deblur.files.metadata.prose import is_prose
from deblur.files.page import Page

_PIXELS = re.compile(r"<(?:\w+:)?Pixels\b[^>]*>")
_BLOCK = re.compile(r"<((?:\w+:)?)Pixels\b.*?</\1Pixels>", re.DOTALL)
_PLANES = re.compile(r"<((?:\w+:)?)TiffData\b[^>]*?(/>|>.*?</\1TiffData>)", re.DOTALL)
_FILE = re.compile(r"<(?:\w+:)?UUID\b([^>]*)>([^<]*)<")
_ROOT = re.compile(r"<(?:\w+:)?OME\b[^>]*>")
_FLOATS = {"float32": "float", "float64": "double"}
# What these may hold after a crop. Annotations, regions and binary data can be pictures.
_SAFE_CHILDREN = {
    "OME": "Image|Instrument|Experiment.*|Project|Dataset|Plate|Screen|Rights",
    "Image": "Pixels|AcquisitionDate|Description|(Instrument|Experiment|Microbeam).*Ref|"
    "ObjectiveSettings|ImagingEnvironment|StageLabel",
    "Pixels": "Channel|TiffData|Plane",
}
_ALL_BUT_THEIR_LINKS = "(?!AnnotationRef|ROIRef).*"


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
    if page.is_rearranged:
        changes |= dict(zip(("SizeX", "SizeY"), page.size, strict=True))
    if kind := _FLOATS.get(page.pixels.dtype.name):
        changes |= {"Type": kind, "SignificantBits": 8 * page.pixels.itemsize}

    def patched(tag: re.Match[str]) -> str:
        pattern = rf"""\b({"|".join(changes)})=["'][^"']*["']"""
        return re.sub(pattern, lambda old: f'{old[1]}="{changes[old[1]]}"', tag[0])

    return _PIXELS.sub(patched, text) if changes else text


def safe_part(text: str) -> str:
    """The images' axes, scale and channels, and how they were recorded."""
    root = _root(text)
    return text if _prune(root) else _text(root)


def of_one_plane(text: str, page: Page) -> str:
    """For a file that holds only this page, of the first image's scale and first channel."""
    samples = page.pixels.shape[2] + (page.alpha is not None)
    if sum(planes * channels for planes, _, _, channels in sizes(text)) <= samples:
        return text
    _prune(root := _root(text))
    for name, kept in {"Image": 1, "Channel": 1, "TiffData": 1, "Plane": 0, "ImageRef": 0}.items():
        for each in root.getElementsByTagNameNS("*", name)[kept:]:
            assert each.parentNode is not None
            each.parentNode.removeChild(each)
    stated = {"SizeX": page.size[0], "SizeY": page.size[1], "SizeC": samples}
    for pixels in root.getElementsByTagNameNS("*", "Pixels"):
        for name, size in (stated | {"SizeZ": 1, "SizeT": 1}).items():
            pixels.setAttribute(name, str(size))
    return in_one_file(_text(root), [1])


def _root(text: str) -> Element:
    root = parseString(text).documentElement
    assert root is not None
    return root


def _text(root: Element) -> str:
    return '<?xml version="1.0" encoding="UTF-8"?>' + root.toxml()


def _prune(element: Element) -> bool:
    """Remove what is not known to be safe, and say if there was nothing."""
    names, is_whole = _SAFE_CHILDREN.get(element.localName or "", _ALL_BUT_THEIR_LINKS), True
    for child in list(element.childNodes):
        if isinstance(child, Element) and re.fullmatch(names, child.localName or ""):
            is_whole &= _prune(child)
        elif isinstance(child, Element) or not is_prose(child.data):
            element.removeChild(child)
            is_whole = False
    return is_whole


def _get(tag: str, name: str) -> str | None:
    found = re.search(rf"""\b{name}\s*=\s*(["'])(.*?)\1""", tag)
    return html.unescape(found[2]) if found else None
