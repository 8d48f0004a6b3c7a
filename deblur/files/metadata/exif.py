"""EXIF is patched in place or added to, never rewritten: maker notes hold addresses into it."""

import io
import struct
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from PIL import Image

from deblur.files.metadata.directory import ASCII, EXIF, Layout, Tag, Tags

HEADER = b"Exif\0\0"
MAKER_NOTE = 37500
TEXT_TAGS = {
    "Title": 269,
    "Description": 270,
    "Comment": 270,
    "Software": 305,
    "Author": 315,
    "Copyright": 33432,
}
"""Where PNG's keywords go."""

_ORIENTATION, _THUMBNAIL, _THUMBNAIL_LENGTH = 274, 513, 514
_SIDES = ((256, 257), (40962, 40963))
_EMPTY = b"II*\0" + bytes(4)


def bare(exif: bytes | None) -> bytes | None:
    """From the TIFF header on, whatever a container put before that."""
    starts = [(exif or b"").find(mark, 0, 32) for mark in (b"II*\0", b"MM\0*")]
    return exif[min(n for n in starts if n >= 0) :] if exif and max(starts) >= 0 else None


def tags_of(exif: bytes | None) -> Tags:
    """The first directory, and those below it."""
    return _first(exif)[0] if exif else {}


def built_from(tags: Iterable[Tag], order: str) -> bytes | None:
    """A new block; None if it would be empty."""
    kept, mark = list(tags), b"II" if order == "<" else b"MM"
    return mark + struct.pack(order + "HI", 42, 8) + Layout(order).encode(kept, 8) if kept else None


def uprighted(exif: bytes | None) -> tuple[bytes | None, int]:
    """With an orientation of 1, so that no viewer applies it again; and the one it had, or 0."""
    tag = tags_of(exif).get(_ORIENTATION)
    if exif is None or tag is None or tag.number not in range(1, 9):
        return exif, 0
    tag.set_in(patched := bytearray(exif), 1)
    return bytes(patched), tag.number


def for_picture(exif: bytes, size: tuple[int, int], small: Callable[[], Image.Image]) -> bytes:
    """With the size and the thumbnail of a picture that was turned or cropped."""
    (tags, following), patched = _first(exif), bytearray(exif)
    inner = tags[EXIF].children if EXIF in tags else {}
    for directory, codes in zip((tags, inner), _SIDES, strict=True):
        for code, length in zip(codes, size, strict=True):
            if code in directory:
                directory[code].set_in(patched, length)
    second = Layout.of(exif).read(exif, following)[0] if following else {}
    if _THUMBNAIL in second and _THUMBNAIL_LENGTH in second:
        start = second[_THUMBNAIL].number
        room = len(exif[start:][: second[_THUMBNAIL_LENGTH].number])
        thumbnail = _encoded_within(small(), room)
        patched[start : start + room] = thumbnail.ljust(room, b"\0")
        second[_THUMBNAIL_LENGTH].set_in(patched, len(thumbnail))
        if _ORIENTATION in second:
            second[_ORIENTATION].set_in(patched, 1)
    return bytes(patched)


def with_texts(exif: bytes | None, texts: Mapping[str, str]) -> tuple[bytes | None, list[str]]:
    """With each text whose tag is free; and the keywords of those that found no place."""
    (tags, following), left, added = _first(exif or _EMPTY), [], False
    for keyword, text in texts.items():
        code, value = TEXT_TAGS.get(keyword, 0), text.encode() + b"\0"
        if code and code not in tags:
            tags[code], added = Tag(code, ASCII, value), True
        elif not code or tags[code].value != value:
            left.append(keyword)
    if not added:
        return exif, left
    data = exif or _EMPTY
    data, layout = data + bytes(len(data) % 2), Layout.of(data)
    first = layout.encode((replace(t, children={}) for t in tags.values()), len(data), following)
    return data[:4] + layout.word.pack(len(data)) + data[8:] + first, left


def _first(exif: bytes) -> tuple[Tags, int]:
    return Layout.of(exif).first(exif)


def _encoded_within(picture: Image.Image, room: int) -> bytes:
    for quality in (80, 60, 40, 20, 5):
        picture.save(encoded := io.BytesIO(), "JPEG", quality=quality, optimize=True)
        if encoded.tell() <= room:
            return encoded.getvalue()
    return b""
