"""The clip that follows a motion photo's picture."""

import re
from itertools import takewhile

from deblur.files.formats.boxes import boxes_in

_START = re.compile(rb"\0\0\0.ftyp(?:mp4|iso|avc|qt  )", re.DOTALL)
_PARTS = (b"ftyp", b"moov", b"mdat", b"free", b"skip", b"wide", b"uuid", b"meta", b"moof", b"udta")


def clip_in(data: bytes, start: int = 1) -> slice | None:
    """Where it lies, without what some makers put after it."""
    if not (found := _START.search(data, start)):
        return None
    known = list(takewhile(lambda box: box.kind in _PARTS, boxes_in(data, found.start())))
    is_whole = {b"moov", b"mdat"} <= {box.kind for box in known}
    end = known[-1].end if is_whole else len(data)  # A box that is not known must not cut it short.
    return slice(found.start(), end)
