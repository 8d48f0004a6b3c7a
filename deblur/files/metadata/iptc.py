"""IPTC records, as one of the resources in a block of Photoshop's."""

from collections.abc import Iterator

from deblur.files.metadata.prose import is_prose

_MARK, _RECORDS, _THUMBNAILS = b"8BIM", b"\x04\x04", (b"\x04\x09", b"\x04\x0c")
# Datasets of the Information Interchange Model 4.2, by record and number.
_VERSIONS, _CHARACTER_SET = {(1, 0), (2, 0)}, (1, 90)
_TEXTS = {(2, number) for number in range(3, 123)}  # Those after them are of the picture's data.
_PLACES = {(2, number) for number in (26, 27, 90, 92, 95, 100, 101)}
_DATASET = 0x1C


def as_resource(records: bytes) -> bytes:
    """A block that holds only these."""
    return _MARK + _RECORDS + bytes(2) + len(records).to_bytes(4) + _even(records)


def records_in(block: bytes | None) -> bytes | None:
    """Those of a block, if it has any."""
    return next((body for code, body, _ in _resources(block or b"") if code == _RECORDS), None)


def without_thumbnails(block: bytes) -> bytes | None:
    """For a picture that they no longer show."""
    return b"".join(x for code, _, x in _resources(block) if code not in _THUMBNAILS) or None


def safe_part(block: bytes, hides_location: bool) -> tuple[bytes | None, bool]:
    """The captions, keywords and credits, without Photoshop's own resources; and if that is all."""
    texts, kept = _TEXTS - _PLACES if hides_location else _TEXTS, b""
    for name, body, whole in _datasets(records_in(block) or b""):
        is_code = name in (*_VERSIONS, _CHARACTER_SET) and len(body) <= 32
        kept += whole * (is_code or (name in texts and is_prose(body)))
    part = as_resource(kept) if kept else None
    return part, part == block


def _datasets(records: bytes) -> Iterator[tuple[tuple[int, int], bytes, bytes]]:
    """The name, the body and all the bytes of each, up to one of over 32 kB, which is no text."""
    place = 0
    while len(head := records[place : place + 5]) == 5 and head[0] == _DATASET and head[3] < 0x80:
        end = place + 5 + int.from_bytes(head[3:])
        yield (head[1], head[2]), records[place + 5 : end], records[place:end]
        place = end


def _resources(block: bytes) -> Iterator[tuple[bytes, bytes, bytes]]:
    """The code, the body and all the bytes of each."""
    place = 0
    while block[place : place + 4] == _MARK and place + 12 <= len(block):
        start = place + 6 + (block[place + 6] + 2) // 2 * 2 + 4  # After a name and a length.
        body = block[start : start + int.from_bytes(block[start - 4 : start])]
        end = start + len(_even(body))
        yield block[place + 4 : place + 6], body, block[place:end]
        place = end


def _even(data: bytes) -> bytes:
    return data + bytes(len(data) % 2)
