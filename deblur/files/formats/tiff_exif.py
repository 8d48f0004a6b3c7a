"""EXIF in TIFF files. tifffile writes no sub-directories, so Pillow encodes them."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import tifffile
from PIL import ExifTags, Image
from PIL.ExifTags import IFD
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from deblur.files.page import split_orientation, verbatim

_TEXT_TAGS = [
    ExifTags.Base[name] for name in ("Make", "Model", "Software", "DateTime", "Artist", "Copyright")
]
# tifffile refuses the pointers' own codes. These unassigned neighbours sort into the same
# places, and are renamed once the directories have addresses.
_STAND_INS: dict[int, int] = {IFD.Exif: IFD.Exif - 1, IFD.GPSInfo: IFD.GPSInfo + 1}


def read(path: Path, page: tifffile.TiffPage) -> bytes | None:
    """The page's camera tags, without those that describe the TIFF's own layout."""
    if not any(code in page.tags for code in (*_TEXT_TAGS, *_STAND_INS)):
        return None
    stored, kept = Image.Exif(), Image.Exif()
    stored.bigtiff, stored.endian = page.parent.is_bigtiff, page.parent.byteorder
    with path.open("rb") as file:
        stored.load_from_fp(file, page.offset)
        kept.update({code: stored[code] for code in _TEXT_TAGS if code in stored})
        kept.update(_directories(stored))
    return split_orientation(kept)[0]


def tags(exif: bytes | None) -> list[tuple[Any, ...]]:
    """Extra tags for tifffile: the text, and a stand-in for each pointer."""
    parsed = _parse(exif)
    text = [
        (code, "s", 0, str(parsed[code]).encode("latin-1", "replace"), False)
        for code in _TEXT_TAGS
        if code in parsed
    ]
    return [*text, *((_STAND_INS[pointer], "I", 1, 0, False) for pointer in _directories(parsed))]


def link(file: BinaryIO, exifs: list[bytes | None]) -> None:
    """Append each page's directories to a little-endian TIFF, and point its stand-ins at them."""
    if not any(exifs):
        return
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        big = tiff.is_bigtiff
        entries = [{tag.code: tag.offset for tag in page.aspage().tags} for page in tiff.pages]
    header, layout = (
        (b"II+\0\x08\0\0\0" + bytes(8), "<HHQQ") if big else (b"II*\0" + bytes(4), "<HHII")
    )
    for offsets, exif in zip(entries, exifs, strict=True):
        for pointer, values in _directories(_parse(exif)).items():
            directory = ImageFileDirectory_v2(header, group=pointer)
            directory.update(verbatim(values))
            file.write(bytes(file.seek(0, 2) % 2))
            address = file.tell()
            file.write(directory.tobytes(address))
            file.seek(offsets[_STAND_INS[pointer]])
            kind = tifffile.DATATYPE.LONG8 if big else tifffile.DATATYPE.LONG
            file.write(struct.pack(layout, pointer, kind, 1, address))


def _parse(exif: bytes | None) -> Image.Exif:
    parsed = Image.Exif()
    parsed.load(exif or b"")
    return parsed


def _directories(exif: Image.Exif) -> dict[int, dict[int, Any]]:
    """The EXIF and GPS directories, less a nested pointer that would dangle once moved."""
    found = {
        pointer: {
            code: value for code, value in exif.get_ifd(pointer).items() if code != IFD.Interop
        }
        for pointer in _STAND_INS
    }
    return {pointer: values for pointer, values in found.items() if values}
