"""IPTC records, as one of the resources in a block of Photoshop's."""

from collections.abc import Iterator

_MARK, _RECORDS, _THUMBNAILS = b"8BIM", b"\x04\x04", (b"\x04\x09", b"\x04\x0c")


def as_resource(records: bytes) -> bytes:
    """A block that holds only these."""
    return _MARK + _RECORDS + bytes(2) + len(records).to_bytes(4) + _even(records)


def records_in(block: bytes | None) -> bytes | None:
    """Those of a block, if it has any."""
    return next((body for code, body, _ in _resources(block or b"") if code == _RECORDS), None)


def without_thumbnails(block: bytes) -> bytes | None:
    """For a picture that they no longer show."""
    return b"".join(x for code, _, x in _resources(block) if code not in _THUMBNAILS) or None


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
