"""Tell a caption from data that a program has put in a caption's place."""

import re

_LONGEST = 8000  # Characters: four times IPTC's longest caption, and too few for a list of pixels.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_ENCODED = re.compile(r"[\w+/=-]{240}|(?:[\w+/=-]{60,}\s+){4}", re.ASCII)  # Base64 or hex.


def is_prose(text: str | bytes) -> bool:
    """Whether it is words or a few numbers, and so no picture. It may be padded with zeros."""
    text = (text.decode("latin-1") if isinstance(text, bytes) else text).rstrip("\0")
    return len(text) <= _LONGEST and not _CONTROL.search(text) and not _ENCODED.search(text)
