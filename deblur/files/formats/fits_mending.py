"""A FITS file as the standard would have it, since astropy refuses some headers that are common."""

import io
import re
from collections.abc import Sequence
from typing import Any, BinaryIO, cast

from deblur.files.formats.fits_units import CARD, Unit

_PRINTABLE = bytes(n if 32 <= n < 127 else ord("?" if n > 127 else " ") for n in range(256))
_NUMBER = rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:[DEde][-+]?\d+)?"
_VALUE = re.compile(rb" *(?:'.*'|[TF]|%b|\( *%b *, *%b *\))? *(?:/.*)?" % ((_NUMBER,) * 3))
_COMMENTARY = (b"COMMENT ", b"HISTORY ", b"        ")


class Mended(io.RawIOBase):
    """Reads `source` with mended headers, padded and ended where its last unit ends."""

    def __init__(self, source: BinaryIO, units: Sequence[Unit]) -> None:
        self._source, self._place, self._size = source, 0, units[-1].end
        self._headers = dict[int, bytes]()
        for unit in units:
            source.seek(unit.start)
            stored = source.read(unit.data - unit.start)
            if (header := _mended(stored)) != stored:
                self._headers[unit.start] = header

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._size)[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        start, view = self._place, memoryview(buffer)[: max(0, self._size - self._place)]
        self._source.seek(start)
        count = cast(io.BufferedIOBase, self._source).readinto(view)
        view[count:] = bytes(len(view) - count)
        self._place += len(view)
        for address, header in self._headers.items():
            first, last = max(start, address), min(self._place, address + len(header))
            if first < last:
                view[first - start : last - start] = header[first - address : last - address]
        return len(view)


def _mended(header: bytes) -> bytes:
    """Of the same length. A checksum that it would make false goes."""
    cards, text = [b""], header.translate(_PRINTABLE)
    for card in (text[place : place + CARD] for place in range(0, len(text), CARD)):
        if card.startswith(b"CONTINUE") and b"'" not in cards[-1]:
            card = b"COMMENT " + card[8:]
        elif (
            card[8:10] == b"= " and card[:8] not in _COMMENTARY and not _VALUE.fullmatch(card[10:])
        ):
            words = card[10:].strip(b" '").replace(b"'", b'"')
            card = (card[:10] + b"'%b'" % words[: CARD - 12]).ljust(CARD)
        cards.append(card)
    if b"".join(cards) == header:
        return header
    return b"".join(b" " * CARD if card.startswith(b"CHECKSUM") else card for card in cards)
