"""The clip that follows a motion photo's picture."""

import re

from deblur.files.formats.boxes import boxes_in

_START = re.compile(rb"\0\0\0.ftyp(?:mp4|iso|avc|qt  )", re.DOTALL)
_PARTS = (b"ftyp", b"moov", b"mdat", b"free", b"skip", b"wide", b"uuid", b"meta", b"moof", b"udta")


def clip_in(data: bytes, start: int = 1) -> slice | None:
    """Where it lies, without what some makers put after it."""
    if not (found := _START.search(data, start)):
        return None
    end = found.start()
    for box in boxes_in(data, end):
        if box.kind not in _PARTS:
            break
        end = box.end
    return slice(found.start(), end)
