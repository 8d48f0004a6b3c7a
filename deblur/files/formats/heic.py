"""HEIC, through libheif."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from deblur.files.metadata import exif
from deblur.files.page import Native, Page, unusual_cicp
from deblur.files.stack import Stack
from deblur.limits import SizeCheck

_NCLX = ("color_primaries", "transfer_characteristics")
_LIGHT_LEVELS = ("content_light_level", "mastering_display_colour_volume")
_ATTACHED = {"aux": "the gain map or other auxiliary images", "depth_images": "the depth map"}


def read(path: Path, check: SizeCheck) -> Stack:
    """Every top-level image, the primary one first."""
    import pillow_heif

    container = pillow_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    images = sorted(container, key=lambda image: not image.info["primary"])
    for image in images:
        check(len(images), image.size[1], image.size[0], 3)
    return Stack.of([_page(image) for image in images])


def write(file: BinaryIO, pages: Stack) -> None:
    """Quality 95 with no chroma subsampling, at 8, 10 or 12 bits."""
    import pillow_heif

    container, nclx = pillow_heif.HeifFile(), dict[str, int]()
    for page in pages:
        mode = ("L" if page.colour == "grey" else "RGB") + ("" if page.alpha is None else "A")
        mode += f";{page.bits}" if page.bits else ""
        image = container.add_frombytes(mode, page.size, page.interleaved().tobytes())
        metadata = {"icc_profile": page.icc_profile, "exif": page.exif, "xmp": page.xmp}
        image.info.update({key: value for key, value in metadata.items() if value})
        image.info.update(page.contents())
        nclx = nclx or dict(zip(_NCLX, page.cicp or (), strict=False))
    container.save(file, quality=95, chroma=444, **nclx)


def _page(image: Any) -> Page:
    samples, info = np.array(image), dict(image.info)
    bits, nclx = info["bit_depth"], info.get("nclx_profile")
    own = {"metadata": "HEIC's other metadata", **dict.fromkeys(_LIGHT_LEVELS, "the HDR levels")}
    natives = [Native(label) for key, label in _ATTACHED.items() if info.get(key)]
    natives += [
        Native(label, "HEIC", (key, info[key])) for key, label in own.items() if info.get(key)
    ]
    page = Page.of(
        samples,
        bits=bits if bits > 8 else None,
        icc_profile=info.get("icc_profile") or None,
        cicp=unusual_cicp(*(nclx[key] for key in _NCLX)) if nclx else None,
        exif=exif.bare(info.get("exif")),
        xmp=info.get("xmp"),
        natives=tuple(natives),
        corner=(0, 0) if exif.uprighted(exif.bare(info.get("exif")))[1] > 1 else None,
        hints={"lossy": True, "premultiplied": image.premultiplied_alpha},
    )
    return page.upright(1)  # libheif has turned the image already; the tags are only copies.
