"""A raw file's EXIF, XMP and IPTC, without what describes the sensor's samples."""

import re
import struct
from fractions import Fraction
from typing import Any

from deblur.files.formats.raw.recognition import directories
from deblur.files.metadata import exif, iptc
from deblur.files.metadata.directory import ASCII, EXIF, GPS, INTEROP, LONG, Tag, Tags
from deblur.files.page import Native

_SHORT, _RATIONAL = 3, 5
_XMP, _IPTC, _ISO, _VERSION, _TAKEN, _COLOUR_SPACE = 700, 33723, 34855, 36864, 36867, 40961
_DESCRIPTIVE = (270, 271, 272, 305, 306, 315, 18246, 33432, GPS)
_OF_THE_SHOT = (33434, 33437, 34850, _ISO, _TAKEN, *range(37377, 37387))  # TIFF/EP has them first.
_OF_THE_SAMPLES = (exif.MAKER_NOTE, INTEROP, 37121, 37122, 40962, 40963, 41730, 42240)
_MAKE, _MODEL, _DNG_MODEL = 271, 272, 50708
_SEARCHED = 2**20  # Bytes at the start of a file that is no TIFF, among which its EXIF lies.
_TIFF = rb"(?=II\*\0|MM\0\*)"
_EMBEDDED = re.compile(rb"(?:CMT1|Exif\0\0|\0TTW....)" + _TIFF, re.DOTALL)
_NAMED, _CANON = re.compile(rb"(\w+) ?([ -~]*)"), re.compile(rb"(Canon)\0(Canon [ -~]+)")
_FUJI = re.compile(rb"(FUJIFILM)CCD-RAW .{12}([ -~]+)", re.DOTALL)
_CR3_BOXES = {EXIF: re.compile(b"CMT2" + _TIFF), GPS: re.compile(b"CMT4" + _TIFF)}


def details_of(data: bytes, shot: Any) -> dict[str, Any]:
    """The attributes of a `Page`. `shot` is LibRaw's own reading, which fills any gaps."""
    is_tiff = data[:2] in (b"II", b"MM") and data[6:10] != b"HEAP"
    first = next(directories(data)) if is_tiff else _embedded(data[:_SEARCHED])
    first = _names(data, first) | first
    inner = first[EXIF].children if EXIF in first else {}
    natives = [Native("the maker note, which describes the raw file")] * (exif.MAKER_NOTE in inner)
    inner = {code: tag for code, tag in inner.items() if code not in _OF_THE_SAMPLES}
    inner = _exposure(shot) | {code: first[code] for code in _OF_THE_SHOT if code in first} | inner
    inner.setdefault(_VERSION, Tag(_VERSION, 7, b"0230"))
    inner[_COLOUR_SPACE] = Tag(_COLOUR_SPACE, _SHORT, b"\1\0")  # sRGB.
    kept = [
        first[code]
        for code in _DESCRIPTIVE
        if code in first and (code != GPS or first[GPS].children)
    ]
    kept += [Tag(274, _SHORT, b"\1\0"), Tag(EXIF, LONG, bytes(4), children=inner)]
    return {
        "exif": exif.built_from(kept, "<"),
        "xmp": first[_XMP].value.rstrip(b"\0") if _XMP in first else None,
        "iptc": iptc.as_resource(first[_IPTC].value) if _IPTC in first else None,
        "natives": tuple(natives),
    }


def _names(data: bytes, first: Tags) -> Tags:
    """The make and model, as a DNG, an old Canon or a Fujifilm states them outside its EXIF."""
    found = _NAMED.search(first[_DNG_MODEL].value if _DNG_MODEL in first else b"")
    found = found or (_CANON.search(data) if data[6:10] == b"HEAP" else _FUJI.match(data))
    names = zip((_MAKE, _MODEL), found.groups(), strict=True) if found else ()
    return {code: Tag(code, ASCII, name + b"\0") for code, name in names}


def _embedded(head: bytes) -> Tags:
    """Canon's CR3 has a TIFF for each directory. Fujifilm, Minolta and Sigma embed one for all."""

    def after(mark: re.Pattern[bytes]) -> Tags:
        return exif.tags_of(head[found.end() :]) if (found := mark.search(head)) else {}

    boxes = {code: after(mark) for code, mark in _CR3_BOXES.items()}
    return after(_EMBEDDED) | {
        code: Tag(code, LONG, bytes(4), children=tags) for code, tags in boxes.items() if tags
    }


def _exposure(shot: Any) -> Tags:
    """LibRaw gives zero for whatever a file does not state."""
    tags = []
    stated = {33434: shot.shutter_speed, 33437: shot.aperture, 37386: shot.focal_length}
    for code, value in stated.items():
        if 1e-5 < value < 1e4:
            ratio = Fraction(value).limit_denominator(100_000).as_integer_ratio()
            tags.append(Tag(code, _RATIONAL, struct.pack("<II", *ratio)))
    if shot.iso_speed >= 1:
        tags.append(Tag(_ISO, _SHORT, struct.pack("<H", round(min(shot.iso_speed, 65535)))))
    if shot.timestamp.year > 1970:
        tags.append(Tag(_TAKEN, ASCII, f"{shot.timestamp:%Y:%m:%d %H:%M:%S}\0".encode()))
    return {tag.code: tag for tag in tags}
