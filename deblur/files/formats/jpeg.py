"""JPEG. Pillow handles the samples; the segments of metadata are carried over as they are."""

import io
import re
import struct
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from deblur.files.formats.motion_photo import clip_in
from deblur.files.formats.pillow import described, opened, save
from deblur.files.gain_map import APPLES_KIND, ISO_NAME, GainMap
from deblur.files.metadata import exif, xmp
from deblur.files.metadata.directory import LONG, Layout, Tag
from deblur.files.page import Native, Page
from deblur.files.stack import Stack
from deblur.ground.limits import SizeCheck

Segment = tuple[int, bytes]

_APP0, _APP1, _APP2, _APP11, _APP13, _APP14, _COMMENT = 0xE0, 0xE1, 0xE2, 0xEB, 0xED, 0xEE, 0xFE
_PRIMARY, _INDEX_LENGTH = 0x030000, 90  # The first picture's kind, in an index of so many bytes.
_END, _LONGEST = 0xD9, 65533
_XMP, _PHOTOSHOP = b"http://ns.adobe.com/xap/1.0/\0", b"Photoshop 3.0\0"
_EXTENDED_XMP = b"http://ns.adobe.com/xmp/extension/"
MAX_BLOCKS = (_LONGEST - len(exif.HEADER), _LONGEST - len(_XMP))
_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")
# Those that are written afresh, and those that speak of what follows the picture.
_REMADE = (
    (_APP0, b"JF"),
    (_APP1, exif.HEADER),
    (_APP1, _XMP),
    (_APP2, b"ICC_PROFILE"),
    (_APP2, b"MPF"),
    (_APP2, b"urn:iso:std:iso:ts:21496"),
    (_APP13, _PHOTOSHOP),
    (_APP14, b"Adobe"),
)


def read(path: Path, check: SizeCheck) -> Stack:
    """The first picture, with its gain map and clip."""
    data = path.read_bytes()
    plain = data.replace(_PHOTOSHOP, bytes(len(_PHOTOSHOP)))  # Pillow fails on a flaw in those.
    with opened(io.BytesIO(plain), check) as image:
        segments, end = _segments(data)
        _require_all_rows(plain[:end])
        natives = [native for segment in segments if (native := _native(*segment))]
        extension = b"".join(body for _, body in segments if body.startswith(_EXTENDED_XMP))
        if xmp.without_attachments(extension) != extension:  # Its digest forbids mending it.
            natives = [Native(x.label) if x.label == xmp.EXTENSION else x for x in natives]
        clip = clip_in(data, end)
        gain_map, rest = _gain_map(data[end + 2 : clip.start if clip else None], check)
        if (rest + (data[clip.stop :] if clip else b"")).strip(b"\0\xff\r\n"):
            natives.append(Native("what else followed the picture, such as a preview or depth map"))
        comments = [body.rstrip(b"\0") for marker, body in segments if marker == _COMMENT]
        return described(
            image,
            np.asarray(image),
            exif=exif.bare(_joined(segments, _APP1, exif.HEADER)),
            iptc=_joined(segments, _APP13, _PHOTOSHOP),
            texts={"Comment": "\n".join(map(_decoded, comments))} if any(comments) else {},
            natives=tuple(natives),
            gain_map=gain_map,
            clip=clip and data[clip],
            hints={"lossy": True},
        )


def write(file: BinaryIO, pages: Stack) -> None:
    """Quality 95 with no chroma subsampling, which keeps the detail just restored."""
    (page,) = pages
    gain_map, clip = page.gain_map, page.clip or b""
    second = b"" if gain_map is None else _encoded_map(gain_map)
    length = len(second) if gain_map and not gain_map.is_apples else 0
    page = replace(page, xmp=xmp.announcing(page.xmp, length, len(clip), "image/jpeg"))
    segments = _metadata(page) + [(_APP2, ISO_NAME + bytes(4))] * bool(gain_map and gain_map.iso)
    head, tail = _encoded(page, segments)
    index = _index(len(head), len(tail), len(second)) if second else b""
    for part in (head, index, tail, second, clip):
        file.write(part)


def _encoded(page: Page, segments: list[Segment]) -> tuple[bytes, bytes]:
    """Up to the end of these segments, and the rest."""
    save(encoded := io.BytesIO(), page, "JPEG", quality=95, subsampling=0)
    data = encoded.getvalue()
    start = 4 + int.from_bytes(data[4:6]) if data[3] == _APP0 else 2
    return data[:start] + b"".join(_packed(*each) for each in segments), data[start:]


def _packed(marker: int, body: bytes) -> bytes:
    return bytes((0xFF, marker)) + (len(body) + 2).to_bytes(2) + body


def _encoded_map(gain_map: GainMap) -> bytes:
    blocks = (_APP1, _XMP, gain_map.xmp), (_APP2, ISO_NAME, gain_map.iso)
    segments = [(marker, name + block) for marker, name, block in blocks if block]
    return b"".join(_encoded(Page.of(gain_map.samples), segments))


def _index(before: int, after: int, second: int) -> bytes:
    """CIPA DC-007's segment, from the lengths of the first picture round it, and of the second."""
    first = before + _INDEX_LENGTH + after
    entries = struct.pack(">3I4x3I4x", _PRIMARY, first, 0, 0, second, first - before - 8)
    tags = Tag(0xB000, 7, b"0100"), Tag(0xB001, LONG, (2).to_bytes(4), ">"), Tag(0xB002, 7, entries)
    return _packed(_APP2, b"MPF\0MM\0*\0\0\0\x08" + Layout(">").encode(tags, 8))


def _gain_map(following: bytes, check: SizeCheck) -> tuple[GainMap | None, bytes]:
    """Among the pictures that follow the first; and what else is there."""
    start = 0
    with suppress(ValueError, OSError):  # A damaged attachment does not stop a sound picture.
        while (start := following.find(b"\xff\xd8\xff", start)) >= 0:
            segments, end = _segments(following, start)
            notes, iso = _joined(segments, _APP1, _XMP), _joined(segments, _APP2, ISO_NAME)
            found = GainMap(np.zeros(0, np.uint8), notes, iso, APPLES_KIND in (notes or b""))
            if found.is_adobes or found.is_apples or iso:
                with opened(io.BytesIO(following[start : end + 2]), check) as image:
                    samples = np.asarray(image)
                return replace(found, samples=samples), following[:start] + following[end + 2 :]
            start = end
    return None, following


def _metadata(page: Page) -> list[Segment]:
    comment = page.texts.get("Comment", "").encode()
    blocks = (
        (_APP1, exif.HEADER, page.exif),
        (_APP1, _XMP, page.xmp),
        (_APP13, _PHOTOSHOP, page.iptc),
        (_COMMENT, b"", comment),
    )
    return [
        (marker, name + block[start : start + _LONGEST - len(name)])
        for marker, name, block in blocks
        if block
        for start in range(0, len(block), _LONGEST - len(name))
    ] + page.contents()


def _segments(data: bytes, start: int = 0) -> tuple[list[Segment], int]:
    """Those of metadata, and where the picture's closing marker stands."""
    segments, place = list[Segment](), start + 2
    while found := _MARKER.search(data, place):
        marker, place = found[1][0], found.end()
        if marker == _END:
            return segments, found.start()
        length = int.from_bytes(data[place : place + 2])
        if marker >= _APP0:
            segments.append((marker, data[place + 2 : place + length]))
        place += length
    raise ValueError("the picture has no end")


def _require_all_rows(unclosed: bytes) -> None:
    """A decoder that runs out of data paints grey; given junk, it would have painted that."""
    rows = []
    for junk in (b"", bytes(range(1, 255))):
        file = io.BytesIO(unclosed + junk + bytes((0xFF, _END)))
        with opened(file, lambda *sizes: None) as image:
            image.draft(None, (1, 1))
            rows.append(image.tobytes())
    if rows[0] != rows[1]:
        raise ValueError("the picture ends early")


def _native(marker: int, body: bytes) -> Native | None:
    if marker == _COMMENT or any(marker == m and body.startswith(name) for m, name in _REMADE):
        return None
    if marker == _APP11 and body.startswith(b"JP"):
        return Native("the content credentials, which sign the old pixels")
    label = (
        xmp.EXTENSION if body.startswith(_EXTENDED_XMP) else f"JPEG's APP{marker - _APP0} segment"
    )
    return Native(label, "JPEG", (marker, body))


def _joined(segments: list[Segment], marker: int, name: bytes) -> bytes | None:
    parts = (body[len(name) :] for m, body in segments if m == marker and body.startswith(name))
    return b"".join(parts) or None


def _decoded(text: bytes) -> str:
    """Too short for charset-normalizer, which takes Latin-1's "Café" for Chinese."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")
