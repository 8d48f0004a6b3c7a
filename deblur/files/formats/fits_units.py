"""Where a FITS file's HDUs lie. Astropy trusts their counts, and loops on a negative one."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

BLOCK, CARD = 2880, 80
_COUNT = re.compile(r"Z?NAXIS\d*|[PG]COUNT|TFIELDS")
_VALUE = re.compile(rf"({_COUNT.pattern}|BITPIX|GROUPS) *=([^/]*)")
_MOST_AXES = 999  # And fields of a table.


@dataclass(frozen=True)
class Unit:
    """The addresses of its header and its data, the data's length, and its cards of structure."""

    start: int
    data: int
    length: int
    values: dict[str, str]

    @property
    def end(self) -> int:
        """The address after its padding."""
        return self.data - self.length // -BLOCK * BLOCK

    @property
    def image_size(self) -> tuple[int, int, int]:
        """The planes, height and width that its header claims; ones if it is no image."""
        name = "ZNAXIS" if "ZNAXIS" in self.values else "NAXIS"
        axes = [
            int(self.values.get(f"{name}{n + 1}", 1)) for n in range(int(self.values.get(name, 0)))
        ]
        is_image = len(axes) > 1 and (name == "ZNAXIS" or "TFIELDS" not in self.values)
        return (math.prod(axes[2:]), axes[1], axes[0]) if is_image else (1, 1, 1)


def units_in(source: BinaryIO, size: int) -> Iterator[Unit]:
    """Those of a file of so many bytes. The last may reach past its end."""
    start = 0
    while start < size:
        source.seek(start)
        block = source.read(BLOCK)
        if start and not (b"XTENSION".startswith(block[:8]) or b"BITPIX" in block):
            return  # The standard allows other records at the end, and transfers add padding.
        values = _header(block, source)
        data = start + math.ceil((source.tell() - start) / BLOCK) * BLOCK
        yield (unit := Unit(start, data, _data_length(values), values))
        start = unit.end


def _header(block: bytes, source: BinaryIO) -> dict[str, str]:
    values = dict[str, str]()
    while block:
        text = re.sub(rb"[\0-\x1f]", b" ", block).decode("latin-1").upper()
        for card in (text[place : place + CARD] for place in range(0, len(text), CARD)):
            if card[:8].rstrip() == "END":
                return values
            if found := _VALUE.match(card.lstrip()):
                key, value = found[1], found[2].strip(" '")
                if values.setdefault(key, value) != value and _COUNT.fullmatch(key):
                    raise ValueError(f"its header gives two values of {key}")
        block = source.read(BLOCK)
    raise ValueError("its last header reaches past the end of the file")


def _data_length(values: dict[str, str]) -> int:
    counts = {key: int(value) for key, value in values.items() if _COUNT.fullmatch(key)}
    for key, count in counts.items():
        if count < 0 or (key.endswith(("NAXIS", "TFIELDS")) and count > _MOST_AXES):
            raise ValueError(f"its header has {key} = {count}")
    axes = [counts.get(f"NAXIS{n + 1}", 0) for n in range(counts.get("NAXIS", 0))]
    axes = axes[1:] if values.get("GROUPS") == "T" else axes
    samples = counts.get("GCOUNT", 1) * (counts.get("PCOUNT", 0) + math.prod(axes)) if axes else 0
    return samples * abs(int(values.get("BITPIX", 8))) // 8
