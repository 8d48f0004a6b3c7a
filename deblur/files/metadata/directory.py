"""TIFF's directories of tags, which EXIF uses too. Pillow would change their types and places."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, field
from mmap import mmap
from typing import Self

import numpy as np
from numpy.typing import NDArray

ASCII, LONG, LONG8 = 2, 4, 16
EXIF, GPS, INTEROP = 34665, 34853, 40965
_CHILDREN = {None: (EXIF, GPS), EXIF: (INTEROP,)}
# By type: the bytes in a number, and the numbers in a value.
_SIZES = {
    **dict.fromkeys((1, 2, 6, 7, 129), (1, 1)),
    **dict.fromkeys((3, 8), (2, 1)),
    **dict.fromkeys((4, 9, 11, 13), (4, 1)),
    **dict.fromkeys((5, 10), (4, 2)),
    **dict.fromkeys((12, 16, 17, 18), (8, 1)),
}


@dataclass(frozen=True)
class Tag:
    """One entry. `value` is in byte `order`, and was found at `address`.

    If it `stays`, its value is at that address in the new file already.
    """

    code: int
    kind: int
    value: bytes
    order: str = "<"
    address: int = 0
    children: dict[int, "Tag"] = field(default_factory=dict)
    stays: bool = False

    @property
    def count(self) -> int:
        """How many values it holds."""
        size, numbers = _SIZES[self.kind]
        return len(self.value) // (size * numbers)

    @property
    def number(self) -> int:
        """The first of them, if they are whole numbers."""
        first = self.packed("<")[: _SIZES[self.kind][0]]
        return int.from_bytes(first, "little")

    @property
    def numbers(self) -> NDArray[np.uint64]:
        """All of them."""
        return np.frombuffer(self.value, f"{self.order}u{_SIZES[self.kind][0]}").astype(np.uint64)

    def packed(self, order: str) -> bytes:
        """The value in either byte order."""
        numbers = np.frombuffer(self.value, f"u{_SIZES[self.kind][0]}")
        return self.value if order == self.order else numbers.byteswap().tobytes()

    def set_in(self, data: bytearray, number: int) -> None:
        """Overwrite the first value where it was found."""
        size = min(_SIZES[self.kind][0], len(self.value))
        packed = (number % 256**size).to_bytes(size, "little" if self.order == "<" else "big")
        data[self.address : self.address + size] = packed


Tags = dict[int, Tag]


@dataclass(frozen=True)
class Layout:
    """The byte order, and whether addresses take eight bytes or four."""

    order: str = "<"
    big: bool = False

    @classmethod
    def of(cls, data: bytes | mmap) -> Self:
        """From a header."""
        return cls(">" if data[:2] == b"MM" else "<", b"+" in data[2:4])

    @property
    def word(self) -> struct.Struct:
        """An address."""
        return struct.Struct(self.order + ("Q" if self.big else "I"))

    @property
    def _counter(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.big else "H"))

    @property
    def _head(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHQ" if self.big else "HHI"))

    def first(self, data: bytes | mmap) -> tuple[Tags, int]:
        """The directory that the header points at, and the next one's address."""
        (address,) = self.word.unpack_from(data[:16].ljust(16, b"\0"), self.word.size)
        return self.read(data, address)[:2] if address else ({}, 0)

    def read(
        self, data: bytes | mmap, address: int, parent: int | None = None
    ) -> tuple[Tags, int, bool]:
        """A directory with those below it, the next one's address, and whether all was there."""
        tags, word, whole = Tags(), self.word, True
        room = 2 * len(data)  # Values may overlap, and each would be a copy of the whole file.
        try:
            (count,), place = self._counter.unpack_from(data, address), address + self._counter.size
            for _ in range(count):
                code, kind, values = self._head.unpack_from(data, place)
                start = place + self._head.size
                place, (size, numbers) = start + word.size, _SIZES.get(kind, (0, 0))
                length = size * numbers * values
                start = start if length <= word.size else word.unpack_from(data, start)[0]
                whole &= start + length <= len(data)
                if size and start + length <= len(data) and length <= room:
                    room -= length
                    tags[code] = Tag(code, kind, data[start : start + length], self.order, start)
            (following,) = word.unpack_from(data, place)
        except (struct.error, OverflowError):
            following, whole = 0, False
        for code in _CHILDREN.get(parent, ()):
            if code in tags and tags[code].number:
                children, _, complete = self.read(data, tags[code].number, code)
                tags[code].children.update(children)
                whole &= complete
        return tags, following, whole

    def encode(self, tags: Iterable[Tag], address: int, following: int = 0) -> bytes:
        """A directory, with its values and children, that is to stand at an even `address`."""
        ordered, word = sorted(tags, key=lambda tag: tag.code), self.word
        table = self._counter.pack(len(ordered))
        end = address + len(table) + len(ordered) * (self._head.size + word.size) + word.size
        heap = b""
        for tag in ordered:
            value, place = tag.packed(self.order), end + len(heap)
            if tag.children:
                table += self.pointer(tag.code, place)
                heap += self.encode(tag.children.values(), place)
            elif tag.stays and len(value) > word.size:
                table += self._head.pack(tag.code, tag.kind, tag.count) + word.pack(tag.address)
            elif len(value) > word.size:
                table += self._head.pack(tag.code, tag.kind, tag.count) + word.pack(place)
                heap += value + bytes(len(value) % 2)
            else:
                table += self._head.pack(tag.code, tag.kind, tag.count)
                table += value.ljust(word.size, b"\0")
        return table + word.pack(following) + heap

    def pointer(self, code: int, address: int) -> bytes:
        """The entry that leads to a directory."""
        return self._head.pack(code, LONG8 if self.big else LONG, 1) + self.word.pack(address)
