"""The items of a HEIF file (ISO/IEC 23008-12), as far as a gain map needs what libheif lacks."""

import io
import struct
from dataclasses import dataclass, field
from typing import Self

from deblur.files.formats.boxes import Box, boxes_in

_FULL = bytes(4)  # A box's version and flags.
_ESSENTIAL = 0x8000


@dataclass
class Item:
    """An image or a block of metadata. `properties` say whether each is essential."""

    kind: bytes
    data: bytes = b""
    details: bytes = b"\0"
    is_hidden: bool = False
    properties: list[tuple[Box, bool]] = field(default_factory=list)
    references: dict[bytes, list[int]] = field(default_factory=dict)

    def having(self, *kinds: bytes) -> list[tuple[Box, bool]]:
        """Those of its properties."""
        return [each for each in self.properties if each[0].kind in kinds]


@dataclass
class Heif:
    """`items` are by number. `alternatives` are those of which a viewer shows the first it can."""

    brands: bytes
    primary: int
    items: dict[int, Item]
    alternatives: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, data: bytes) -> Self:
        """Of a file that libheif has accepted."""
        top = {box.kind: box.body for box in boxes_in(data)}
        meta = {box.kind: box.body for box in boxes_in(top[b"meta"], 4)}
        items, infos = {}, meta[b"iinf"]
        for _, body, _ in boxes_in(infos, 8 if infos[0] else 6):
            start = 8 if body[0] == 2 else 10
            item = Item(body[start : start + 4], b"", body[start + 4 :], bool(body[3] & 1))
            items[int.from_bytes(body[4 : start - 2])] = item
        references = meta.get(b"iref", _FULL)
        for kind, body, _ in boxes_in(references, 4):
            fields, width = _Fields(body), 4 if references[0] else 2
            source, count = fields.take(width), fields.take(2)
            items[source].references[kind] = [fields.take(width) for _ in range(count)]
        _read_data(items, meta[b"iloc"], data, meta.get(b"idat", b""))
        _read_properties(items, list(boxes_in(meta[b"iprp"])))
        return cls(top[b"ftyp"], int.from_bytes(meta[b"pitm"][4:]), items)

    def __bytes__(self) -> bytes:
        head = bytes(Box(b"ftyp", self.brands))
        start = len(head) + len(self._meta(0)) + 8
        data = b"".join(item.data for item in self.items.values())
        return head + self._meta(start) + bytes(Box(b"mdat", data))

    def _meta(self, start: int) -> bytes:
        count = len(self.items)
        shared = list(dict.fromkeys(bytes(p) for x in self.items.values() for p, _ in x.properties))
        infos = places = links = uses = b""
        for number, item in self.items.items():
            info = struct.pack(">B2xBH2x", 2, item.is_hidden, number) + item.kind + item.details
            infos += bytes(Box(b"infe", info))
            places += struct.pack(">3H2I", number, 0, 1, start, len(item.data))
            start += len(item.data)
            for kind, targets in item.references.items():
                links += bytes(Box(kind, _words(number, len(targets), *targets)))
            own = [1 + shared.index(bytes(p)) + _ESSENTIAL * must for p, must in item.properties]
            uses += struct.pack(">HB", number, len(own)) + _words(*own)
        table = Box(b"ipma", b"\0\0\0\1" + count.to_bytes(4) + uses)
        boxes = [
            Box(b"hdlr", bytes(8) + b"pict" + bytes(13)),
            Box(b"pitm", _FULL + _words(self.primary)),
            Box(b"iloc", _FULL + b"\x44\0" + _words(count) + places),
            Box(b"iinf", _FULL + _words(count) + infos),
            *[Box(b"iref", _FULL + links)] * bool(links),
            Box(b"iprp", bytes(Box(b"ipco", b"".join(shared))) + bytes(table)),
        ]
        if members := self.alternatives:
            group = struct.pack(
                f">{3 + len(members)}I", 0, max(self.items) + 1, len(members), *members
            )
            boxes.append(Box(b"grpl", bytes(Box(b"altr", group))))
        return bytes(Box(b"meta", _FULL + b"".join(map(bytes, boxes))))


class _Fields(io.BytesIO):
    def take(self, width: int) -> int:
        if len(part := self.read(width)) < width:
            raise ValueError("a box ends early")
        return int.from_bytes(part)


def _words(*numbers: int) -> bytes:
    return struct.pack(f">{len(numbers)}H", *numbers)


def _read_data(items: dict[int, Item], table: bytes, data: bytes, inline: bytes) -> None:
    fields, version = _Fields(table[4:]), table[0]
    offset, length, base, index = (each for _ in range(2) for each in divmod(fields.take(1), 16))
    width = 4 if version == 2 else 2
    for _ in range(fields.take(width)):
        item = items[fields.take(width)]
        source = inline if version and fields.take(2) & 15 == 1 else data
        _, origin = fields.take(2), fields.take(base)
        for _ in range(fields.take(2)):
            _, start = fields.take(index if version else 0), origin + fields.take(offset)
            item.data += source[start : start + fields.take(length)]


def _read_properties(items: dict[int, Item], boxes: list[Box]) -> None:
    shared = list(boxes_in(boxes[0].body))
    for _, table, _ in boxes[1:]:
        fields, width = _Fields(table[4:]), 1 + table[3] % 2
        for _ in range(fields.take(4)):
            item = items[fields.take(4 if table[0] else 2)]
            for _ in range(fields.take(1)):
                must, number = divmod(fields.take(width), 2 ** (8 * width - 1))
                item.properties += [(shared[number - 1], bool(must))] if number else []
