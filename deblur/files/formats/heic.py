"""HEIC, through libheif."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pillow_heif
from PIL import Image

from deblur.files.formats.pillow import SizeCheck
from deblur.files.page import Page, split_orientation

_NCLX = ("color_primaries", "transfer_characteristics")


def read(path: Path, check: SizeCheck) -> list[Page]:
    """Every top-level image, the primary one first."""
    container = pillow_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    images = sorted(container, key=lambda image: not image.info["primary"])
    for image in images:
        check(len(images), image.size[1], image.size[0])
    pages = []
    for image in images:
        info: dict[str, Any] = dict(image.info)
        exif = Image.Exif()
        exif.load(info.get("exif") or b"")
        bits = info["bit_depth"]
        nclx = info.get("nclx_profile") or {}
        pages.append(
            Page.of(
                np.array(image),
                bits=bits if bits > 8 else None,
                icc_profile=info.get("icc_profile") or None,
                # libheif has turned the image already; in HEIC the EXIF tag is only a copy.
                exif=split_orientation(exif)[0],
                hints={"lossy": True, "nclx": {key: nclx[key] for key in _NCLX if key in nclx}},
            )
        )
    return pages


def write(file: BinaryIO, pages: list[Page]) -> None:
    """Quality 95 with no chroma subsampling, at 8, 10 or 12 bits."""
    container = pillow_heif.HeifFile()
    for page in pages:
        mode = ("L" if page.colour == "grey" else "RGB") + ("" if page.alpha is None else "A")
        mode += f";{page.bits}" if page.bits else ""
        size = page.pixels.shape[1], page.pixels.shape[0]
        image = container.add_frombytes(mode, size, page.interleaved().tobytes())
        metadata = {"icc_profile": page.icc_profile, "exif": page.exif}
        image.info.update({key: value for key, value in metadata.items() if value})
    container.save(file, quality=95, chroma=444, **pages[0].hints.get("nclx", {}))
