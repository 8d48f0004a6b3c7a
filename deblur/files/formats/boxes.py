"""The boxes of ISO/IEC 14496-12, of which HEIC, AVIF and MP4 are made."""

from collections.abc import Iterator
from typing import NamedTuple


class Box(NamedTuple):
    """Its four letters and its content; and where it ends, if it was read."""

    kind: bytes
    body: bytes
    end: int = 0

    def __bytes__(self) -> bytes:
        return (8 + len(self.body)).to_bytes(4) + self.kind + self.body


def boxes_in(data: bytes, start: int = 0) -> Iterator[Box]:
    """One after another, for as long as they are whole."""
    while (kind := data[start + 4 : start + 8]) and kind.isascii():
        size, head = int.from_bytes(data[start : start + 4]) or len(data) - start, 8
        if size == 1:
            size, head = int.from_bytes(data[start + 8 : start + 16]), 16
        if not head <= size <= len(data) - start:
            return
        yield Box(kind, data[start + head : start + size], start + size)
        start += size
