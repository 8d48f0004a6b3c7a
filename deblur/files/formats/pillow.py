"""JPEG, WebP and BMP, which hold nothing that Pillow would lose."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from deblur.errors import InputError
from deblur.files.page import Page, Samples, split_orientation

SizeCheck = Callable[[int, int, int], None]
"""Takes a header's pages, height and width, and raises to refuse the file."""

_OPENED = ("PNG", "JPEG", "WEBP", "BMP")


@contextmanager
def opened(path: Path, check: SizeCheck) -> Iterator[Image.Image]:
    """A still image whose header has passed `check`, which stands in for Pillow's own limit."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path, formats=_OPENED) as image:
            check(1, image.height, image.width)
            # A camera's MPO is a JPEG with previews or depth maps attached.
            if getattr(image, "is_animated", False) and image.format != "MPO":
                raise InputError("it is an animation; save its frames as a multi-page TIFF")
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def described(image: Image.Image, samples: Samples, **hints: Any) -> Page:
    """`samples` with the metadata that Pillow found, turned upright."""
    exif, orientation = split_orientation(image.getexif())
    across, down = (float(value) for value in image.info.get("dpi", (0, 0)))
    return Page.of(
        samples,
        "cmyk" if image.mode == "CMYK" else None,
        icc_profile=image.info.get("icc_profile") or None,
        dpi=(across, down) if across > 0 and down > 0 else None,
        exif=exif,
        hints=hints,
    ).upright(orientation)


def read(path: Path, check: SizeCheck) -> list[Page]:
    """The one page of a JPEG, WebP or BMP file."""
    with opened(path, check) as image:
        plain = image
        if image.mode in ("1", "P"):
            plain = image.convert("L" if image.mode == "1" else "RGB")
        lossy = image.format in ("JPEG", "MPO") or (image.format == "WEBP" and _lossy_webp(path))
        return [described(image, np.asarray(plain), lossy=lossy)]


def write_jpeg(file: BinaryIO, pages: list[Page]) -> None:
    """Quality 95 with no chroma subsampling, which keeps the detail just restored."""
    _save(file, pages[0], "JPEG", quality=95, subsampling=0)


def write_webp(file: BinaryIO, pages: list[Page]) -> None:
    """Lossless unless the source was lossy."""
    lossy = pages[0].hints.get("lossy", False)
    _save(file, pages[0], "WEBP", lossless=not lossy, quality=95 if lossy else 50, exact=True)


def write_bmp(file: BinaryIO, pages: list[Page]) -> None:
    """Uncompressed."""
    _save(file, pages[0], "BMP")


def _save(file: BinaryIO, page: Page, kind: str, **options: Any) -> None:
    samples = page.interleaved()
    if page.colour == "cmyk":
        image = Image.frombytes("CMYK", (samples.shape[1], samples.shape[0]), samples.tobytes())
    else:
        image = Image.fromarray(samples)
    metadata = {"icc_profile": page.icc_profile, "exif": page.exif, "dpi": page.dpi}
    image.save(file, kind, **options, **{key: value for key, value in metadata.items() if value})


def _lossy_webp(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(12)
        while (header := file.read(8)) and not header.startswith((b"VP8 ", b"VP8L")):
            length = int.from_bytes(header[4:], "little")
            file.seek(length + length % 2, 1)
    return header.startswith(b"VP8 ")
