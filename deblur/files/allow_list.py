"""After a crop, or without the location, a page keeps only the metadata that is known to be safe.

Cameras and editors put previews and coordinates in too many places to list, so what is not
recognised goes.
"""

from dataclasses import replace
from typing import Any

from deblur.files.metadata import exif, iptc, xmp
from deblur.files.metadata.prose import is_prose
from deblur.files.page import Native, Page

_BLOCKS = {"exif": exif.safe_part, "xmp": xmp.safe_part, "iptc": iptc.safe_part}
_KEYWORDS = {*exif.TEXT_TAGS, "Creation Time", "Disclaimer", "Warning", "Source"}  # PNG's own.


def allowed(page: Page, losses: list[str]) -> Page:
    """The page with that metadata. `losses` gets one warning that names the rest."""
    if page.corner is None and not page.hides_location:
        return page
    blocks, dropped = dict[str, Any](), list[str]()
    for name, safe_part in _BLOCKS.items():
        if block := getattr(page, name):
            blocks[name], is_whole = safe_part(block, page.hides_location)
            dropped += [f"part of the {name.upper()}"] * (not is_whole)
    dropped += ["the motion photo's clip"] * bool(page.clip)
    if (gain_map := page.gain_map) and gain_map.xmp:
        blocks["gain_map"] = replace(gain_map, xmp=xmp.safe_part(gain_map.xmp, True)[0])
    texts = {key: text for key, text in page.texts.items() if key in _KEYWORDS and is_prose(text)}
    dropped += [f"the text {key!r}" for key in page.texts if key not in texts]
    natives = list[Native]()
    for native in page.natives:
        part = native.safe_part(native.content, page)
        natives += [] if part is None else [replace(native, content=part)]
        if native.label and (part is None or part is not native.content):
            dropped.append("part of " * (part is not None) + native.label)
    if dropped:
        risk = "the location" if page.hides_location else "what was cropped away"
        losses.append(
            f"dropped metadata that could hold {risk}: {', '.join(dict.fromkeys(dropped))}"
        )
    return replace(page, texts=texts, natives=tuple(natives), clip=None, **blocks)
