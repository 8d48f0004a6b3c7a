"""XMP, which may repeat the orientation."""

import re

_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)([2-8])""")


def uprighted(xmp: bytes | None) -> tuple[bytes | None, int]:
    """With an orientation of 1; and the one that it had."""
    found = _ORIENTATION.search(xmp or b"")
    return (_ORIENTATION.sub(rb"\g<1>1", xmp), int(found[2])) if xmp and found else (xmp or None, 1)
