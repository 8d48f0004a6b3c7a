"""XMP, patched as text so that it stays true of the result and all else stays as it was."""

import re
from typing import NamedTuple


class _Properties(NamedTuple):
    """Those of a namespace whose names match a pattern. A file may choose another `prefix`."""

    prefix: str
    namespace: str
    names: str = r"\w+"


EXTENSION = "the extended XMP"
_GOOGLE = "http://ns.google.com/photos/"
_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)([2-8])""")
_SIDES = (rb"tiff:ImageWidth|exif:PixelXDimension", rb"tiff:ImageLength|exif:PixelYDimension")
_ATTACHMENTS = (
    _Properties("Container", _GOOGLE + "1.0/container/"),
    _Properties("Device", _GOOGLE + "dd/1.0/device"),
    _Properties("GCamera", _GOOGLE + "1.0/camera/", r"(?:MotionPhoto|MicroVideo)\w*"),
    _Properties("hdrgm", "http://ns.adobe.com/hdr-gain-map/"),
    _Properties("HDRGainMap", "http://ns.apple.com/HDRGainMap/"),
    _Properties("dcterms", "http://purl.org/dc/terms/", "provenance"),  # Content credentials.
)
_EXTENSION = _Properties("xmpNote", "http://ns.adobe.com/xmp/note/", "HasExtendedXMP")
_IN_THE_EXTENSION = (
    _Properties("GDepth", _GOOGLE + "1.0/depthmap/"),
    _Properties("GImage", _GOOGLE + "1.0/image/"),
    _Properties("GAudio", _GOOGLE + "1.0/audio/"),
)
_PLACED = (
    _Properties("GPano", _GOOGLE + "1.0/panorama/"),
    _Properties("mwg-rs", "http://www.metadataworkinggroup.com/schemas/regions/", "Regions"),
    _Properties("MP", "http://ns.microsoft.com/photo/1.2/", "RegionInfo"),
    _Properties("Iptc4xmpExt", "http://iptc.org/std/Iptc4xmpExt/", "ImageRegion"),
    _Properties("xmp", "http://ns.adobe.com/xap/1.0/", "Thumbnails"),
)


def uprighted(xmp: bytes | None) -> tuple[bytes | None, int]:
    """With an orientation of 1; and the one that it had."""
    found = _ORIENTATION.search(xmp or b"")
    return (_ORIENTATION.sub(rb"\g<1>1", xmp), int(found[2])) if xmp and found else (xmp or None, 1)


def without_attachments(xmp: bytes) -> bytes:
    """It no longer announces a gain map, a depth map, a video or credentials."""
    return _without(xmp, *_ATTACHMENTS)


def without_extension(xmp: bytes) -> bytes:
    """It no longer points at a JPEG's extended XMP, nor describes what that held."""
    plain = _without(xmp, _EXTENSION)
    return xmp if plain == xmp else _without(plain, *_IN_THE_EXTENSION)


def without_places(xmp: bytes) -> bytes:
    """Less what speaks of pixels by their position."""
    return _without(xmp, *_PLACED)


def with_size(xmp: bytes, size: tuple[int, int]) -> bytes:
    """Wherever it states one."""
    for names, length in zip(_SIDES, size, strict=True):
        xmp = re.sub(rb"""((?:%b)\s*(?:=\s*["']|>))\d+""" % names, rb"\g<1>%d" % length, xmp)
    return xmp


def _without(xmp: bytes, *unwanted: _Properties) -> bytes:
    """A property is an attribute or an element."""
    declared = set(re.findall(rb"""xmlns:([\w-]+)\s*=\s*["']([^"']*)""", xmp))
    for prefix, namespace, names in unwanted:
        own = {each for each, address in declared if address.startswith(namespace.encode())}
        name = b"(?:%b):%b" % (b"|".join(own or [prefix.encode()]), names.encode())
        xmp = re.sub(rb"""\s%b\s*=\s*(?:"[^"]*"|'[^']*')""" % name, b"", xmp)
        # One that is never closed is matched to the end and kept, so that the search stays linear.
        element = rb"<(%b)(?=[\s/>])(?:[^<>]*/>|.*?(?:</\1\s*>|(\Z)))" % name
        xmp = re.sub(element, lambda found: b"" if found[2] is None else found[0], xmp, flags=re.S)
    return xmp
