"""EXIF is patched in place or added to while it has its maker note, which holds addresses."""

import io
import struct
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from PIL import Image

from deblur.files.metadata.directory import ASCII, EXIF, GPS, INTEROP, Layout, Tag, Tags
from deblur.files.metadata.prose import is_prose

HEADER = b"Exif\0\0"
MAKER_NOTE = 37500
NOTES_PLACE = "the maker note's place in the file, without which some cameras' notes are unreadable"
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
_USER_COMMENT, _WINDOWS_TEXTS = 37510, range(40091, 40096)
_NOTE_ADDRESSES = range(16, 2**15)  # After any TIFF's header, and with room to spare in a JPEG.
_MOST_BYTES = 64  # Of a value that is no text.
# By directory, the tags of CIPA DC-008 that are words or a few numbers, and name no pixel.
_SAFE = {
    None: {
        *(256, 257, 274, 282, 283, 296, 318, 319, 531),  # Size, resolution and colour.
        *(269, 270, 271, 272, 285, 305, 306, 315, 316, 33432),  # Captions, camera, date, credits.
        *(18246, 18249, *_WINDOWS_TEXTS, EXIF, GPS),  # Ratings and Windows' captions.
    },
    EXIF: {
        *(33434, 33437, 34850, 34852, *range(37377, 37387)),  # Exposure.
        *(34855, *range(34864, 34870)),  # Sensitivity.
        *(36867, 36868, *range(36880, 36883), *range(37520, 37523)),  # Times.
        *(36864, 37121, *range(40960, 40964), 42240, INTEROP),  # Versions, colour and size.
        *(41483, 41486, 41487, 41488, 41493, 41495, 41728, 41729),  # Flash and sensor.
        *(*range(41985, 41995), 41996, 42080),  # The camera's modes.
        *(_USER_COMMENT, *range(42032, 42045)),  # Owner, body, lens and credits.
    },
    INTEROP: {1, 2},
    GPS: set(range(32)),
}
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
    kept, mark = {tag.code: tag for tag in tags}, b"II" if order == "<" else b"MM"
    kept, start = with_note_in_place(kept, 8)
    header = mark + struct.pack(order + "HI", 42, 8 + len(start))
    return header + start + Layout(order).encode(kept.values(), 8 + len(start)) if kept else None


def maker_note(tags: Tags) -> Tag | None:
    """Many hold addresses from the start of the EXIF, and numbers in its byte order."""
    return tags[EXIF].children.get(MAKER_NOTE) if EXIF in tags else None


def with_note_in_place(tags: Tags, header: int) -> tuple[Tags, bytes]:
    """The tags, and what must follow a header of that length for the note to keep its address."""
    note = maker_note(tags)
    if note is None or not can_stay(note):
        return tags, b""
    children = tags[EXIF].children | {MAKER_NOTE: replace(note, stays=True)}
    start = bytes(note.address - header) + note.value
    return tags | {EXIF: replace(tags[EXIF], children=children)}, start + bytes(len(start) % 2)


def can_stay(note: Tag) -> bool:
    """Whether a new file has room for it where it was."""
    return note.address in _NOTE_ADDRESSES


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


def safe_part(exif: bytes, hides_location: bool) -> tuple[bytes | None, bool]:
    """A new block with no maker note, thumbnail, unknown tag or stray byte; and if that is all."""
    tags, following = _first(exif)
    wanted = {code: tag for code, tag in tags.items() if not (code == GPS and hides_location)}
    kept = _safe_tags(wanted, None)
    return built_from(kept.values(), Layout.of(exif).order), kept == tags and not following


def _safe_tags(tags: Tags, parent: int | None) -> Tags:
    kept = Tags()
    for code in sorted(tags.keys() & _SAFE[parent]):
        if code not in _SAFE:
            kept |= {code: tags[code]} if _is_plain(tags[code]) else {}
        elif children := _safe_tags(tags[code].children, code):
            kept[code] = replace(tags[code], children=children)
    return kept


def _is_plain(tag: Tag) -> bool:
    if len(tag.value) <= _MOST_BYTES:
        return True
    if tag.code == _USER_COMMENT and tag.value.startswith(b"UNICODE"):  # In either byte order.
        return all(is_prose(tag.value[8:].decode(f"utf-16-{x}e", "replace")) for x in "lb")
    if tag.code in _WINDOWS_TEXTS:
        return is_prose(tag.value.decode("utf-16-le", "replace"))
    return is_prose(tag.value[8 * (tag.code == _USER_COMMENT) :])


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
