"""PNG. libpng handles the samples: Pillow has no 16-bit colour, and refuses long metadata."""

import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from deblur.files.formats.pillow import ANIMATION
from deblur.files.metadata import exif
from deblur.files.page import Native, Page, all_of, unusual_cicp
from deblur.files.stack import Stack
from deblur.ground.errors import InputError
from deblur.ground.limits import SizeCheck

Chunk = tuple[bytes, bytes]

_SIGNATURE_LENGTH, _END_OF_HEADER, _PALETTE_TYPE, _INCH = 8, 33, 3, 0.0254
_HEADER, _METRE = struct.Struct(">12x4sIIBB"), 1
_GREY_TYPES = (0, 4)
_MOST_INFLATED = 2**26  # Bytes, of all the texts and the profile together.
_HEX = re.compile("(?:[0-9a-fA-F]{2})*+")
_XMP, _RAW_EXIF = "XML:com.adobe.xmp", "Raw profile type exif"
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
# Those that are written afresh, or that say how the old samples were stored.
_REMADE = (*_TEXT, b"iCCP", b"pHYs", b"eXIf", b"cICP", b"tRNS", b"sBIT", b"hIST", b"bKGD", b"tIME")
_COLOUR = (b"gAMA", b"cHRM", b"sRGB", b"mDCV", b"cLLI")
_SRGB_GAMMA = range(45000, 46000)


def is_grey(path: Path) -> bool:
    """By its header alone."""
    with path.open("rb") as file:
        return file.read(_HEADER.size)[-1] in _GREY_TYPES


def read(path: Path, check: SizeCheck) -> Stack:
    """The one page; palettes, depths below 8 bits and transparent colours are expanded."""
    import imagecodecs

    with path.open("rb") as file:
        name, width, height, depth, colour_type = _HEADER.unpack(file.read(_HEADER.size))
    if name != b"IHDR":
        raise ValueError("it has no header")
    check(1, height, width, 4)
    data = path.read_bytes()
    chunks, texts, profile, losses = _described(data)
    named = dict(chunks)
    if int.from_bytes(named.get(b"acTL", b"")[:4]) > 1:
        raise InputError(ANIMATION)
    in_hex = "".join(texts.pop(_RAW_EXIF, "").split()[2:])
    codes = named.get(b"cICP", b"")
    page = Page.of(
        imagecodecs.png_decode(data),
        icc_profile=profile,
        dpi=_dpi(named.get(b"pHYs", b"")),
        exif=exif.bare(named.get(b"eXIf") or bytes.fromhex(_HEX.findall(in_hex)[0])),
        xmp=texts.pop(_XMP, "").encode() or None,
        cicp=unusual_cicp(*codes[:2]) if len(codes) == 4 else None,
        texts=texts,
        natives=(*filter(None, (_native(*chunk, named) for chunk in chunks)), *losses),
        hints={"widened": depth < 8 or colour_type == _PALETTE_TYPE, "gamma": _gamma(named)},
    )
    return Stack.of([(_at_full_range(page) if codes[3:] == b"\0" else page).upright()])


def write(file: BinaryIO, pages: Stack) -> None:
    """8 or 16 bits, with the metadata chunks set in after the header."""
    import imagecodecs

    (page,) = pages
    encoded = memoryview(imagecodecs.png_encode(page.interleaved(), level=3))
    file.write(encoded[:_END_OF_HEADER])
    for name, body in _metadata(page):
        file.write(len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4))
    file.write(encoded[_END_OF_HEADER:])


def _metadata(page: Page) -> Iterator[Chunk]:
    yield from (chunk for chunk in page.contents() if chunk[0] != b"sRGB" or not page.icc_profile)
    if page.icc_profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(page.icc_profile)
    if page.cicp:
        yield b"cICP", bytes((*page.cicp, 0, 1))  # RGB, at full range.
    if page.dpi:
        per_metre = (round(dots / _INCH) for dots in page.dpi)
        yield b"pHYs", struct.pack(">IIB", *per_metre, 1)
    if page.exif:
        yield b"eXIf", page.exif
    if page.xmp:
        yield b"iTXt", _XMP.encode() + bytes(5) + page.xmp
    for keyword, text in page.texts.items():
        name, gap = (b"tEXt", 1) if text.isascii() else (b"iTXt", 5)
        yield name, keyword.encode("latin-1") + bytes(gap) + text.encode()


def _described(data: bytes) -> tuple[list[Chunk], dict[str, str], bytes | None, list[Native]]:
    """The sound chunks, their texts and their profile; and a loss for each of the others."""
    chunks, texts, profile, losses, room = [], {}, None, [], _MOST_INFLATED
    for name, body, is_sound in _chunks(data):
        try:
            if not is_sound:
                raise ValueError("its CRC is wrong")
            if name in (*_TEXT, b"iCCP"):
                keyword, content = _content(name, body, room)
                room -= len(content)
                if name == b"iCCP":
                    profile = content or None
                else:
                    texts[keyword] = content.decode(
                        "utf-8" if name == b"iTXt" else "latin-1", "replace"
                    )
            chunks.append((name, body))
        except (ValueError, zlib.error):
            losses.append(Native(f"PNG's {name.decode('latin-1')} chunk, as damaged or too long"))
            room = room if not is_sound else room // 2  # It may have cost that much already.
    return chunks, texts, profile, losses


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes, bool]]:
    """All but the samples, and whether each passes its CRC."""
    place, name = _SIGNATURE_LENGTH, b""
    while name != b"IEND":
        length, name = struct.unpack_from(">I4s", data, place)
        if name != b"IDAT":
            body = data[place + 8 : place + 8 + length]
            (stated,) = struct.unpack_from(">I", data, place + 8 + length)
            yield name, body, zlib.crc32(name + body) == stated
        place += 12 + length


def _content(name: bytes, body: bytes, room: int) -> tuple[str, bytes]:
    """The keyword of a text or a profile, and what follows, if it inflates to fit in `room`."""
    keyword, _, rest = body.partition(b"\0")
    if name == b"iTXt":
        content, is_packed = rest[2:].split(b"\0", 2)[-1], rest[:1] == b"\1"
    else:
        content, is_packed = rest[name != b"tEXt" :], name != b"tEXt"
    if is_packed:
        content = (inflater := zlib.decompressobj()).decompress(content, max(1, room))
        if not inflater.eof:
            raise ValueError("it is cut short, or too long")
    return keyword.decode("latin-1"), content


def _dpi(body: bytes) -> tuple[float, float] | None:
    across, down, unit = struct.unpack(">IIB", body) if len(body) == 9 else (0, 0, 0)
    return (across * _INCH, down * _INCH) if across and down and unit == _METRE else None


def _at_full_range(page: Page) -> Page:
    """From video's range, 16 to 235 at 8 bits, which is never written."""
    step, top = (page.full_scale + 1) / 256, page.full_scale
    table = ((np.arange(top + 1) - 16 * step) * top / (219 * step)).round().clip(0, top)
    return replace(page, pixels=table.astype(page.pixels.dtype)[page.pixels])


def _gamma(named: dict[bytes, bytes]) -> float | None:
    """The exponent from light to samples, unless it only stands for sRGB or is overruled."""
    stated = int.from_bytes(named.get(b"gAMA", b""))
    is_overruled = not named.keys().isdisjoint((b"sRGB", b"iCCP", b"cICP"))
    return None if is_overruled or stated in _SRGB_GAMMA else stated / 100_000


def _native(name: bytes, body: bytes, named: dict[bytes, bytes]) -> Native | None:
    if name in _REMADE or name[:1].isupper():
        return None
    label = f"PNG's {name.decode('latin-1')} chunk"
    if name in _COLOUR:
        is_plain = name == b"gAMA" and int.from_bytes(body) in _SRGB_GAMMA
        is_overruled = name != b"mDCV" and not named.keys().isdisjoint((b"sRGB", b"iCCP"))
        label = "" if is_plain or is_overruled else f"the colour description in {label}"
        return Native(label, "PNG", (name, body), safe_part=all_of)
    # A small last letter says that a chunk stays true when the samples change.
    return Native(label, "PNG", (name, body)) if name[3:].islower() else Native(label)
