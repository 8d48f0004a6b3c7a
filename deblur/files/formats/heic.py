"""HEIC, through libheif."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from deblur.files.formats import heif_gain_map
from deblur.files.formats.boxes import Box
from deblur.files.formats.motion_photo import clip_in
from deblur.files.gain_map import APPLES_KIND
from deblur.files.metadata import exif, xmp
from deblur.files.page import Native, Page, all_of, unusual_cicp
from deblur.files.stack import Stack
from deblur.ground.limits import SizeCheck

SIGNATURE = rb"....ftyp(?:he[iv].|m[is]f.|miaf)"
_NCLX = ("color_primaries", "transfer_characteristics")
_LIGHT_LEVELS = ("content_light_level", "mastering_display_colour_volume")


def read(path: Path, check: SizeCheck) -> Stack:
    """Every top-level image, the primary one first."""
    import pillow_heif

    container = pillow_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    images = sorted(container, key=lambda image: not image.info["primary"])
    for image in images:
        check(len(images), image.size[1], image.size[0], 3)
    first, *others = map(_page, images)
    gain_map, clip = heif_gain_map.read(data := path.read_bytes(), check), clip_in(data)
    lost = [Native(label) for label in _attached(images[0].info)]
    first = replace(
        first, gain_map=gain_map, clip=clip and data[clip], natives=(*first.natives, *lost)
    )
    return Stack.of([first, *others])


def write(file: BinaryIO, pages: Stack) -> None:
    """Quality 95 with no chroma subsampling, at 8, 10 or 12 bits."""
    import pillow_heif

    container, nclx = pillow_heif.HeifFile(), dict[str, int]()
    first, *others = pages
    announced = xmp.announcing(first.xmp, 0, len(first.clip or b""), "image/heic")
    maps = [Page.of(first.gain_map.samples)] if first.gain_map else []
    for page in (replace(first, xmp=announced), *others, *maps):
        mode = ("L" if page.colour == "grey" else "RGB") + ("" if page.alpha is None else "A")
        mode += f";{page.bits}" if page.bits else ""
        image = container.add_frombytes(mode, page.size, page.interleaved().tobytes())
        metadata = {"icc_profile": page.icc_profile, "exif": page.exif, "xmp": page.xmp}
        image.info.update({key: value for key, value in metadata.items() if value})
        image.info.update(page.contents())
        nclx = nclx or dict(zip(_NCLX, page.cicp or (), strict=False))
    container.save(encoded := io.BytesIO(), quality=95, chroma=444, **nclx)
    data = encoded.getvalue()
    file.write(heif_gain_map.with_gain_map(data, first.gain_map) if first.gain_map else data)
    file.write(bytes(Box(b"mpvd", first.clip)) if first.clip else b"")


def _attached(info: dict[str, Any]) -> list[str]:
    is_masked = any(kind.encode() != APPLES_KIND for kind in info.get("aux", ()))
    return ["the auxiliary images"] * is_masked + ["the depth map"] * bool(info.get("depth_images"))


def _page(image: Any) -> Page:
    samples, info = np.array(image), dict(image.info)
    bits, nclx = info["bit_depth"], info.get("nclx_profile")
    camera, natives = exif.bare(info.get("exif")), []
    if info.get("metadata"):
        natives.append(Native("HEIC's other metadata", "HEIC", ("metadata", info["metadata"])))
    for key in filter(info.get, _LIGHT_LEVELS):
        natives.append(Native("the HDR levels", "HEIC", (key, info[key]), safe_part=all_of))
    page = Page.of(
        samples,
        bits=bits if bits > 8 else None,
        icc_profile=info.get("icc_profile") or None,
        cicp=unusual_cicp(*(nclx[key] for key in _NCLX)) if nclx else None,
        exif=camera,
        xmp=info.get("xmp"),
        natives=tuple(natives),
        is_turned=exif.uprighted(camera)[1] > 1,
        hints={"lossy": True, "premultiplied": image.premultiplied_alpha},
    )
    return page.upright(1)  # libheif has turned the image already; the tags are only copies.
