"""XMP, patched as text so that it stays true of the result and all else stays as it was."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from xml.dom import expatbuilder
from xml.dom.minidom import Element
from xml.parsers.expat import ExpatError

from deblur.files.metadata.prose import is_prose


class _Properties(NamedTuple):
    """Those of a namespace whose names match a pattern. A file may choose another `prefix`."""

    prefix: str
    namespace: str
    names: str = r"\w+"


EXTENSION = "the extended XMP"
ANNOUNCEMENT = 1200
"""The most bytes that `announcing` adds."""

_GOOGLE = "http://ns.google.com/photos/"
_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)([2-8])""")
_SIDES = (rb"tiff:ImageWidth|exif:PixelXDimension", rb"tiff:ImageLength|exif:PixelYDimension")
_CONTAINER = _Properties("Container", _GOOGLE + "1.0/container/")
_CAMERA = _Properties("GCamera", _GOOGLE + "1.0/camera/", r"(?:MotionPhoto|MicroVideo)\w*")
_GAIN_MAPS = (
    _Properties("hdrgm", "http://ns.adobe.com/hdr-gain-map/1.0/"),
    _Properties("HDRGainMap", "http://ns.apple.com/HDRGainMap/1.0/"),
    _Properties("apdi", "http://ns.apple.com/pixeldatainfo/1.0/"),
)
_ATTACHMENTS = (
    _CONTAINER,
    _Properties("Device", _GOOGLE + "dd/1.0/device"),
    _CAMERA,
    *_GAIN_MAPS,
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
_ADOBE, _IPTC = "http://ns.adobe.com/", "http://iptc.org/std/"
_EXIF_NAMES = r"(?!MakerNote|SubjectArea|SubjectLocation)\w+"
# The standard schemas' captions, credits, rights, dates and exposure.
_SAFE = (
    _Properties("dc", "http://purl.org/dc/elements/1.1/"),
    _Properties("xmp", _ADOBE + "xap/1.0/", r"\w+Date|CreatorTool|Label|Rating"),
    _Properties("xmpRights", _ADOBE + "xap/1.0/rights/"),
    _Properties("photoshop", _ADOBE + "photoshop/1.0/", r"(?!History|TextLayers|Document)\w+"),
    _Properties("lr", _ADOBE + "lightroom/1.0/", "hierarchicalSubject"),
    _Properties("tiff", _ADOBE + "tiff/1.0/"),
    _Properties("exif", _ADOBE + "exif/1.0/", _EXIF_NAMES),
    _Properties("exifEX", "http://cipa.jp/exif/1.0/", _EXIF_NAMES),
    _Properties("aux", _ADOBE + "exif/1.0/aux/"),
    _Properties("Iptc4xmpCore", _IPTC + "Iptc4xmpCore/1.0/xmlns/"),
    _Properties("Iptc4xmpExt", _IPTC + "Iptc4xmpExt/2008-02-29/", r"Location\w+|DigitalSourceType"),
    _Properties("plus", "http://ns.useplus.org/ldf/xmp/1.0/"),
    _Properties("cc", "http://creativecommons.org/ns#"),
    *_GAIN_MAPS,
)
_LOCATION = re.compile(r"GPS\w+|Location\w*|City|State|Country\w*|coverage")
_RDF = _Properties("rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#", "RDF|Description")
_FRAMEWORK = (_RDF._replace(names="about"), _Properties("x", "adobe:ns:meta/", "x[am]ptk"))
_PACKET = '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>{}<?xpacket end="w"?>'
_EMPTY = (
    f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="{_RDF.namespace}">'
    "</rdf:RDF></x:xmpmeta>"
).encode()
_ITEM = (
    '<rdf:li rdf:parseType="Resource">'
    '<Container:Item Item:Semantic="{}" Item:Mime="{}" {}/></rdf:li>'
)


def uprighted(xmp: bytes | None) -> tuple[bytes | None, int]:
    """With an orientation of 1; and the one that it had."""
    found = _ORIENTATION.search(xmp or b"")
    return (_ORIENTATION.sub(rb"\g<1>1", xmp), int(found[2])) if xmp and found else (xmp or None, 1)


def without_attachments(xmp: bytes) -> bytes:
    """It no longer announces a gain map, a depth map, a video or credentials."""
    return _without(xmp, *_ATTACHMENTS)


def of_gain_map(stops: float) -> bytes:
    """For an Ultra HDR map whose samples span so many."""
    values = {"Version": "1.0", "GainMapMax": f"{stops:.4f}", "HDRCapacityMax": f"{stops:.4f}"}
    return _with_description(None, {_GAIN_MAPS[0]: values})


def announcing(xmp: bytes | None, gain_map: int, clip: int, mime: str) -> bytes | None:
    """With Google's directory of an Ultra HDR map and a clip that follow, by their lengths or 0."""
    if not (gain_map or clip):
        return xmp
    padding = 8 * (mime != "image/jpeg")  # The head of the clip's box.
    parts = [("Primary", mime, f'Item:Padding="{padding}"')]
    parts += [("GainMap", mime, f'Item:Length="{gain_map}"')] * bool(gain_map)
    parts += [("MotionPhoto", "video/mp4", f'Item:Length="{clip}"')] * bool(clip)
    items = "".join(_ITEM.format(*part) for part in parts)
    stated = {_CONTAINER: {}, _Properties("Item", _CONTAINER.namespace + "item/"): dict[str, str]()}
    stated |= {_GAIN_MAPS[0]: {"Version": "1.0"}} if gain_map else {}
    stated |= {_CAMERA: {"MotionPhoto": "1", "MotionPhotoVersion": "1"}} if clip else {}
    directory = f"<Container:Directory><rdf:Seq>{items}</rdf:Seq></Container:Directory>"
    return _with_description(xmp, stated, directory)


def _with_description(
    xmp: bytes | None, stated: dict[_Properties, dict[str, str]], content: str = ""
) -> bytes:
    words = ['rdf:about=""']
    for (prefix, namespace, _), values in stated.items():
        words += [f'xmlns:{prefix}="{namespace}"']
        words += [f'{prefix}:{name}="{value}"' for name, value in values.items()]
    end, packet = b"</rdf:RDF>", xmp if xmp and b"</rdf:RDF>" in xmp else _EMPTY
    added = f"<rdf:Description {' '.join(words)}>{content}</rdf:Description>"
    return packet.replace(end, added.encode() + end, 1)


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


def safe_part(xmp: bytes, hides_location: bool) -> tuple[bytes | None, bool]:
    """A new packet of the standard properties, or None if it is no XML; and if that is all."""
    try:  # Many packets use a prefix that they do not declare.
        root = expatbuilder.parseString(xmp.strip(b"\0 \r\n"), namespaces=False).documentElement
        assert root is not None
        is_whole = _prune(root, {}, hides_location)
        return _PACKET.format(root.toxml()).encode(), is_whole
    except (ExpatError, ValueError, LookupError, RecursionError):
        return None, False


def _prune(holder: Element, declared: dict[str, str], hides_location: bool) -> bool:
    """Remove the unsafe properties at and below an element of RDF's; say if there were none."""

    def is_safe(name: str, element: Element, texts: Iterable[str]) -> bool:
        is_place = hides_location and _LOCATION.fullmatch(name.partition(":")[2])
        is_known = _is_among(name, declared | _declarations(element), *_SAFE, *_FRAMEWORK)
        return is_known and not is_place and all(map(is_prose, texts))

    declared, is_whole = declared | _declarations(holder), True
    for name, value in holder.attributes.items():
        if not name.startswith("xmlns") and not is_safe(name, holder, [value]):
            holder.removeAttribute(name)
            is_whole = False
    for child in list(holder.childNodes):
        if not isinstance(child, Element):
            holder.removeChild(child)
        elif _is_among(child.tagName, declared | _declarations(child), _RDF):
            is_whole &= _prune(child, declared, hides_location)
        elif not is_safe(child.tagName, child, _texts(child)):
            holder.removeChild(child)
            is_whole = False
    return is_whole


def _declarations(element: Element) -> dict[str, str]:
    pairs = element.attributes.items()
    return {name[6:]: address for name, address in pairs if name.startswith("xmlns:")}


def _is_among(name: str, declared: dict[str, str], *known: _Properties) -> bool:
    prefix, _, local = name.partition(":")
    own = [each for each in known if declared.get(prefix) == each.namespace]
    usual = [each for each in known if each.prefix == prefix]
    return any(re.fullmatch(each.names, local) for each in own or usual)


def _texts(element: Element) -> Iterator[str]:
    yield from (value for _, value in element.attributes.items())
    for child in element.childNodes:
        if isinstance(child, Element):
            yield from _texts(child)
        else:
            yield child.data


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
