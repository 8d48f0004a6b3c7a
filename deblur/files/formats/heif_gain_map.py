"""A HEIC's gain map: Apple's auxiliary image, or ISO's tone-mapped item, or one image as both."""

import io
from dataclasses import replace

import numpy as np

from deblur.files.formats.boxes import Box
from deblur.files.formats.heif_items import Heif, Item
from deblur.files.gain_map import APPLES_KIND, GainMap
from deblur.ground.limits import SizeCheck

TONE_MAP = b"tmap"
_APPLES = Box(b"auxC", bytes(4) + APPLES_KIND + b"\0")
_XMP = b"\0application/rdf+xml\0"
_TRANSFORMS = (b"irot", b"imir")


def read(data: bytes, check: SizeCheck) -> GainMap | None:
    """That of the primary image. libheif decodes it from a file in which it is the primary one."""
    import pillow_heif

    if APPLES_KIND not in data and TONE_MAP not in data[: int.from_bytes(data[:4])]:
        return None
    heif, numbers = Heif.of(data), dict[int, bytes | None]()
    for number, item in heif.items.items():
        inputs = item.references.get(b"dimg", [])
        if item.kind == TONE_MAP and inputs[:1] == [heif.primary]:
            numbers[inputs[1]] = item.data[1:]
        elif _is_apples(item) and heif.primary in item.references.get(b"auxl", []):
            numbers.setdefault(number, None)
    if not numbers:
        return None
    item = heif.items[number := next(iter(numbers))]
    tiles = item.references.get(b"dimg", [])
    plain = [each for each in item.properties if each not in item.having(b"auxC")]
    plain += [] if item.having(*_TRANSFORMS) else heif.items[heif.primary].having(*_TRANSFORMS)
    alone = Item(
        item.kind, item.data, properties=plain, references={b"dimg": tiles} if tiles else {}
    )
    file = bytes(Heif(heif.brands, number, {number: alone} | {n: heif.items[n] for n in tiles}))
    image = pillow_heif.open_heif(io.BytesIO(file))
    check(1, image.size[1], image.size[0], 3)
    notes = (x for x in heif.items.values() if number in x.references.get(b"cdsc", []))
    xmp = next((each.data for each in notes if each.kind == b"mime"), None)
    return GainMap(np.array(image), xmp, numbers[number], _is_apples(item))


def with_gain_map(data: bytes, gain_map: GainMap) -> bytes:
    """From a file whose last image is the map's samples."""
    heif = Heif.of(data)
    shown = [n for n, x in heif.items.items() if x.kind in (b"hvc1", b"grid") and not x.is_hidden]
    item = heif.items[number := max(n for n in shown if not heif.items[n].having(b"auxC"))]
    item.is_hidden, base = True, heif.items[heif.primary]
    if gain_map.is_apples:
        item.properties.insert(0, (_APPLES, True))
        item.references[b"auxl"] = [heif.primary]
    if gain_map.xmp:
        note = Item(b"mime", gain_map.xmp, _XMP, True, references={b"cdsc": [number]})
        heif.items[max(heif.items) + 1] = note
    if gain_map.iso:
        inputs = {b"dimg": [heif.primary, number]}
        like_base = base.having(b"ispe", b"colr", b"pixi")
        mapped = Item(TONE_MAP, b"\0" + gain_map.iso, properties=like_base, references=inputs)
        heif.items[added := max(heif.items) + 1] = mapped
        heif = replace(heif, brands=heif.brands + TONE_MAP, alternatives=[added, heif.primary])
    return bytes(heif)


def _is_apples(item: Item) -> bool:
    return any(APPLES_KIND in box.body for box, _ in item.having(b"auxC"))
