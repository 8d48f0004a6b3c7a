"""WebP and BMP, and what JPEG and AVIF also leave to Pillow."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from deblur.files.metadata import exif
from deblur.files.page import Page, Samples
from deblur.files.stack import Stack
from deblur.ground.errors import InputError
from deblur.ground.limits import SizeCheck

ANIMATION = "it is an animation; save its frames as a multi-page TIFF"
_OPENED = ("JPEG", "WEBP", "BMP", "AVIF")
_LIMIT_LIFTED = threading.Lock()


@contextmanager
def opened(source: Path | BinaryIO, check: SizeCheck) -> Iterator[Image.Image]:
    """A still image whose header has passed `check`, which stands in for Pillow's own limit."""
    with _LIMIT_LIFTED:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            image = Image.open(source, formats=_OPENED)
        finally:
            Image.MAX_IMAGE_PIXELS = limit
    with image:
        check(1, image.height, image.width, len(image.getbands()))
        # A camera's MPO is a JPEG with previews or depth maps attached.
        if getattr(image, "is_animated", False) and image.format != "MPO":
            raise InputError(ANIMATION)
        yield image


def described(image: Image.Image, samples: Samples, **details: Any) -> Stack:
    """`samples` with the metadata that Pillow found and other `details`, turned upright."""
    across, down = (float(value) for value in image.info.get("dpi", (0, 0)))
    found: dict[str, Any] = {
        "icc_profile": image.info.get("icc_profile") or None,
        "dpi": (across, down) if across > 0 and down > 0 else None,
        "exif": exif.bare(image.info.get("exif")),
        "xmp": image.info.get("xmp"),
    }
    page = Page.of(samples, "cmyk" if image.mode == "CMYK" else None, **found | details)
    return Stack.of([page.upright()])


def read(path: Path, check: SizeCheck) -> Stack:
    """The one page of a WebP or BMP file."""
    with opened(path, check) as image:
        plain = image
        if image.mode in ("1", "P"):
            plain = image.convert("L" if image.mode == "1" else "RGB")
        lossy = image.format == "WEBP" and _lossy_webp(path)
        return described(image, np.asarray(plain), hints={"lossy": lossy})


def write_webp(file: BinaryIO, pages: Stack) -> None:
    """Lossless unless the source was lossy."""
    (page,) = pages
    lossy = page.hints.get("lossy", False)
    options = {"exif": page.exif, "xmp": page.xmp, "quality": 95 if lossy else 50}
    save(file, page, "WEBP", lossless=not lossy, exact=True, **options)


def write_bmp(file: BinaryIO, pages: Stack) -> None:
    """Uncompressed."""
    save(file, pages.load(0), "BMP")


def save(file: BinaryIO, page: Page, kind: str, **options: Any) -> None:
    """With the page's profile and resolution."""
    samples = page.interleaved()
    if page.colour == "cmyk":
        image = Image.frombytes("CMYK", page.size, samples.tobytes())
    else:
        image = Image.fromarray(samples)
    options |= {"icc_profile": page.icc_profile, "dpi": page.dpi}
    image.save(file, kind, **{key: value for key, value in options.items() if value is not None})


def _lossy_webp(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(12)
        while (header := file.read(8)) and not header.startswith((b"VP8 ", b"VP8L")):
            length = int.from_bytes(header[4:], "little")
            file.seek(length + length % 2, 1)
    return header.startswith(b"VP8 ")
