"""PNG. Pillow reads the metadata; libpng handles the samples, as Pillow has no 16-bit colour."""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import imagecodecs

from deblur.files.formats.pillow import SizeCheck, described, opened
from deblur.files.page import Page

_END_OF_HEADER = 33
_DEPTH_OFFSET, _PALETTE_TYPE = 24, 3
_INCH = 0.0254
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")


def read(path: Path, check: SizeCheck) -> list[Page]:
    """The one page; palettes, depths below 8 bits and transparent colours are expanded."""
    with opened(path, check) as image:
        data = path.read_bytes()
        depth, colour_type = data[_DEPTH_OFFSET : _DEPTH_OFFSET + 2]
        widened = depth < 8 or colour_type == _PALETTE_TYPE
        samples = imagecodecs.png_decode(data)
        return [described(image, samples, widened=widened, png_chunks=_colour_chunks(data))]


def write(file: BinaryIO, pages: list[Page]) -> None:
    """8 or 16 bits, with the metadata chunks set in after the header."""
    (page,) = pages
    encoded = memoryview(imagecodecs.png_encode(page.interleaved(), level=3))
    chunks = dict(page.hints.get("png_chunks", {}))
    if page.icc_profile:
        chunks.pop(b"sRGB", None)
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(page.icc_profile)
    if page.dpi:
        per_metre = (min(round(dots / _INCH), 2**31 - 1) for dots in page.dpi)
        chunks[b"pHYs"] = struct.pack(">IIB", *per_metre, 1)
    if page.exif:
        chunks[b"eXIf"] = page.exif.removeprefix(b"Exif\0\0")
    file.write(encoded[:_END_OF_HEADER])
    for name, body in chunks.items():
        file.write(len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4))
    file.write(encoded[_END_OF_HEADER:])


def _colour_chunks(data: bytes) -> dict[bytes, bytes]:
    chunks: dict[bytes, bytes] = {}
    position = _END_OF_HEADER
    while True:
        length, name = struct.unpack_from(">I4s", data, position)
        if name == b"IDAT":
            return chunks
        if name in _COLOUR_CHUNKS:
            chunks[name] = data[position + 8 : position + 8 + length]
        position += 12 + length
