"""OME-XML. ElementTree reads it quickly, and minidom changes it with its prefixes kept."""

import re
from itertools import accumulate
from xml.dom.minidom import Element, parseString
from xml.etree import ElementTree

from deblur.files.metadata.prose import is_prose
from deblur.files.page import Page

_FLOATS = {"float32": "float", "float64": "double"}
# What these may hold after a crop. Annotations, regions and binary data can be pictures.
_SAFE_CHILDREN = {
    "OME": "Image|Instrument|Experiment.*|Project|Dataset|Plate|Screen|Rights",
    "Image": "Pixels|AcquisitionDate|Description|(Instrument|Experiment|Microbeam).*Ref|"
    "ObjectiveSettings|ImagingEnvironment|StageLabel",
    "Pixels": "Channel|TiffData|Plane",
}
_ALL_BUT_THEIR_LINKS = "(?!AnnotationRef|ROIRef).*"


class Description:
    """What it says of the images. Raises `ElementTree.ParseError`."""

    def __init__(self, text: str) -> None:
        self._root = ElementTree.fromstring(text)
        self._images = self._root.findall(".//{*}Pixels")

    @property
    def sizes(self) -> list[tuple[int, int, int, int]]:
        """The planes of one channel, the height, the width and the channels of each image."""
        lengths = ([int(each.get(f"Size{axis}") or 1) for axis in "ZTYXC"] for each in self._images)
        return [(z * t, y, x, c) for z, t, y, x, c in lengths]

    @property
    def listed_planes(self) -> int:
        """About the most that a reader would make room for, whatever the files hold."""
        entries = self._root.iterfind(".//{*}TiffData")
        listed = sum(abs(int(x.get("PlaneCount") or x.get("NumPlanes") or 0)) for x in entries)
        return max(listed, sum(abs(planes) * max(1, abs(c) // 4) for planes, _, _, c in self.sizes))

    @property
    def other_files(self) -> list[str]:
        """The names of those that hold planes, less the one that this text is from."""
        links = self._root.iterfind(".//{*}UUID")
        names = {(each.text or "").strip(): each.get("FileName") for each in links}
        own = self._root.get("UUID")
        return [name for uuid, name in names.items() if name and uuid != own and len(names) > 1]

    def physical_size(self, axis: str) -> tuple[str | None, str]:
        """The first image's step along X, Y or Z, and its unit."""
        first = self._images[0]
        return first.get(f"PhysicalSize{axis}"), first.get(f"PhysicalSize{axis}Unit") or "µm"


def in_one_file(text: str, counts: list[int]) -> str:
    """For a file that holds so many planes of each image, in order."""
    if (root := _root(text)).hasAttribute("UUID"):
        root.removeAttribute("UUID")
    firsts = accumulate(counts, initial=0)
    for pixels, first, count in zip(_all(root, "Pixels"), firsts, counts, strict=False):
        if entries := _all(pixels, "TiffData"):
            assert root.ownerDocument is not None
            whole = root.ownerDocument.createElement(entries[0].tagName)
            _set(whole, {"IFD": first, "PlaneCount": count})
            pixels.insertBefore(whole, entries[0])
            _remove(entries)
    return _text(root)


def for_page(text: str, page: Page) -> str:
    """With the page's size, if it was cropped or turned, and its type, if that is a float's."""
    root = _root(text)
    for pixels in _all(root, "Pixels"):
        if page.is_rearranged:
            _set(pixels, {"SizeX": page.size[0], "SizeY": page.size[1]})
        if kind := _FLOATS.get(page.pixels.dtype.name):
            _set(pixels, {"Type": kind, "SignificantBits": 8 * page.pixels.itemsize})
    return _text(root)


def safe_part(text: str) -> str:
    """The images' axes, scale and channels, and how they were recorded."""
    root = _root(text)
    return text if _prune(root) else _text(root)


def of_one_plane(text: str, page: Page) -> str:
    """For a file that holds only this page, of the first image's scale and first channel."""
    samples = page.pixels.shape[2] + (page.alpha is not None)
    if sum(planes * channels for planes, _, _, channels in Description(text).sizes) <= samples:
        return text
    _prune(root := _root(text))
    for name, kept in {"Image": 1, "Channel": 1, "Plane": 0, "ImageRef": 0}.items():
        _remove(_all(root, name)[kept:])
    width, height = page.size
    for pixels in _all(root, "Pixels"):
        _set(pixels, {"SizeX": width, "SizeY": height, "SizeC": samples, "SizeZ": 1, "SizeT": 1})
    return in_one_file(_text(root), [1])


def _root(text: str) -> Element:
    root = parseString(text).documentElement
    assert root is not None
    return root


def _text(root: Element) -> str:
    return '<?xml version="1.0" encoding="UTF-8"?>' + root.toxml()


def _all(element: Element, name: str) -> list[Element]:
    return element.getElementsByTagNameNS("*", name)


def _set(element: Element, attributes: dict[str, object]) -> None:
    for name, value in attributes.items():
        element.setAttribute(name, str(value))


def _remove(elements: list[Element]) -> None:
    for each in elements:
        assert each.parentNode is not None
        each.parentNode.removeChild(each)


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
