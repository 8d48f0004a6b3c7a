"""Image files of every supported format, recognised by their content."""

import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from deblur.files.conversion import Format, cmyk_to_rgb, quantised
from deblur.files.disk import Watch, atomic_write, reading
from deblur.files.formats import avif, fits, heic, jpeg, npy, pillow, png, tiff
from deblur.files.formats.raw import reader as raw_reader
from deblur.files.formats.raw import recognition as raw
from deblur.files.formats.raw import writer as raw_writer
from deblur.files.page import Colour, Page
from deblur.files.stack import Stack
from deblur.files.video import recognition as video
from deblur.ground.errors import InputError
from deblur.ground.limits import MAX_MEGAPIXELS, SizeCheck, image_check

SAMPLE = Path(__file__).with_name("astronaut.png")
_ANY_COLOUR: tuple[Colour, ...] = ("grey", "rgb", "cmyk", "other")
_USUAL = ("icc_profile", "exif", "xmp")
_ATTACHED = ("gain_map", "clip")
_PACKED = (".gz", ".fz")
_OTHERS = {
    "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "JPEG 2000": rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ",
    "GIF": rb"GIF8",
    "Photoshop's PSD": rb"8BPS",
    "OpenEXR": rb"v/1\x01",
    "PDF": rb"%PDF",
}
_MICROSCOPES = (".czi", ".nd2", ".lif", ".oib", ".oir", ".ims", ".dv")

RAW = Format("camera raw", raw.SUFFIXES, raw.SIGNATURE, raw_reader.read)
"""It is only read. `FORMATS` are written too."""
VIDEO = Format("video", tuple(video.MUXERS), video.SIGNATURE, video.refuse)
"""It is only recognised here."""
# fmt: off
FORMATS = (
    Format("PNG", (".png",), rb"\x89PNG", png.read, png.write, (*_USUAL, "dpi", "cicp"),
           depths=(8, 16), keywords=None),
    Format("JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8", jpeg.read, jpeg.write,
           (*_USUAL, "dpi", "iptc", *_ATTACHED), colours=("grey", "rgb", "cmyk"), alpha=False,
           keywords=("Comment",), max_side=65500, max_blocks=jpeg.MAX_BLOCKS, max_dpi=65535),
    Format("TIFF", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]",
           lambda *given: tiff.reader.read(*given), lambda *given: tiff.writer.write(*given),
           (*_USUAL, "dpi", "iptc", "no_data"), depths=(), colours=_ANY_COLOUR, many_pages=True,
           max_dpi=2**32, dialects=("plain TIFF",)),
    Format("WebP", (".webp",), rb"RIFF....WEBP", pillow.read, pillow.write_webp, _USUAL,
           colours=("rgb",), max_side=16383),
    Format("BMP", (".bmp",), rb"BM", pillow.read, pillow.write_bmp, ("dpi",), alpha=False),
    Format("AVIF", (".avif",), avif.SIGNATURE, avif.read, avif.write, _USUAL, max_side=65536),
    Format("HEIC", (".heic", ".heif", ".hif"), heic.SIGNATURE, heic.read, heic.write,
           (*_USUAL, "cicp", *_ATTACHED), depths=(8, 10, 12), many_pages=True),
    Format("NumPy", (".npy",), rb"\x93NUMPY", npy.read, npy.write, (),
           depths=(), colours=_ANY_COLOUR, many_pages=True),
    Format("FITS", (".fits", ".fit", ".fts"), fits.SIGNATURE, fits.read, fits.write, (),
           depths=(), colours=_ANY_COLOUR, alpha=False, many_pages=True),
)
# fmt: on
BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}
TIFF = BY_SUFFIX[".tif"]
DNG = replace(
    RAW,
    name="DNG",
    write=raw_writer.write,
    metadata=(*_USUAL, "cicp", "iptc"),
    depths=(),
    alpha=False,
)
"""It is written only where an output is named so."""
OME_TIFF = replace(
    TIFF,
    name="OME-TIFF",
    write=lambda *given: tiff.ome_writer.write(*given),
    dialects=("TIFF",),
)


def without_packing(path: Path) -> Path:
    """``a.fits`` for ``a.fits.gz`` or ``a.fits.fz``, and any other name as it is."""
    inner = path.with_suffix("") if path.suffix.lower() in _PACKED else path
    return inner if inner.suffix.lower() in BY_SUFFIX[".fits"].suffixes else path


def recognise(path: Path) -> Format | None:
    """The format that the file's first bytes announce."""
    with path.open("rb") as file:
        head = file.read(36)
    if head.startswith(fits.GZIP):  # Archives serve FITS so; no other reader can take it.
        with suppress(OSError, EOFError, zlib.error), fits.unpacked(path) as file:
            head = fits.SIGNATURE * file.read(12).startswith(fits.SIGNATURE)
    # Some raw files' signatures begin as TIFF's and HEIC's do, and some have none.
    kind = next((x for x in (RAW, *FORMATS, VIDEO) if re.match(x.signature, head, re.DOTALL)), None)
    if kind == TIFF:
        return RAW if raw.is_named_raw(path) or raw.is_raw_tiff(path) else kind
    is_named_raw = raw.is_named_raw(path) or path.suffix.lower() == ".raw"
    return RAW if kind is None and is_named_raw else kind


def is_video(path: Path) -> bool:
    """Whether it is a file that can be read, and begins as a clip does."""
    with suppress(OSError):
        return path.is_file() and recognise(path) == VIDEO
    return False


def format_for(path: Path) -> Format:
    """The format that an output's suffix asks for."""
    if path.suffix.lower() == ".dng":
        return DNG
    if path.suffix.lower() not in BY_SUFFIX:
        suffixes = ", ".join(kind.suffixes[0] for kind in FORMATS)
        raise InputError(f"cannot tell a format from the name {path}; end it in {suffixes}, .dng")
    kind = BY_SUFFIX[path.suffix.lower()]
    return OME_TIFF if kind.is_tiff and path.stem.lower().endswith(".ome") else kind


def is_in(kind: Format, path: Path) -> bool:
    """Whether a copy of this file would be one of that format."""
    if kind == OME_TIFF:
        return recognise(path) == TIFF and tiff.layouts.is_ome(path)
    with path.open("rb") as file:  # Results are written unpacked.
        return recognise(path) == kind and not file.read(2).startswith(fits.GZIP)


def companions(path: Path) -> list[Path]:
    """The other files that hold parts of this image; none if it cannot be read."""
    with suppress(InputError), reading(path, "image"):
        return tiff.layouts.companions(path) if recognise(path) == TIFF else []
    return []


@contextmanager
def opened(
    path: Path, max_megapixels: float = MAX_MEGAPIXELS, hdu: str | None = None
) -> Iterator[Stack]:
    """The upright pages of an image file; one above the limit is refused from its header."""
    watch = Watch([path])
    with watch, reading(path, "image"):
        stack = decode(path, image_check(max_megapixels), hdu)

    def load(index: int) -> Page:
        with watch, reading(path, "image"):
            return stack.load(index)

    try:
        yield replace(stack, load=load)
    finally:
        stack.close()


class _HeaderRead(Exception):
    """Stops a reader before it decodes."""


def megapixels_of(path: Path) -> float:
    """By its header; infinite if that does not say."""
    pixels = math.inf

    def check(pages: int, height: int, width: int, channels: int) -> None:
        nonlocal pixels
        pixels = pages * height * width
        raise _HeaderRead

    with reading(path, "image"), suppress(_HeaderRead):
        decode(path, check).close()
    return pixels / 1e6


def read_pages(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> list[Page]:
    """All of them at once, for work that cannot do with gaps."""
    with opened(path, max_megapixels) as stack:
        pages = list(stack)
    if any(page.pixels.dtype.kind == "f" and not np.isfinite(page.pixels).all() for page in pages):
        raise InputError(f"{path}: it holds NaN or infinite values; replace them with numbers")
    return pages


def decode(path: Path, check: SizeCheck, hdu: str | None = None) -> Stack:
    """The pages of a file whose header passes `check`. The caller closes them."""
    kind = recognise(path)
    if kind is None:
        with path.open("rb") as file:
            head = file.read(12)
        for name, start in _OTHERS.items():
            if re.match(start, head):
                raise InputError(f"{name} is not a supported format; convert it to PNG or TIFF")
        names = ", ".join(kind.name for kind in (*FORMATS, RAW))
        is_vendors = path.suffix.lower() in _MICROSCOPES
        remedy = "; convert it to OME-TIFF with Fiji or Bio-Formats" * is_vendors
        raise InputError(f"it is not an image in a supported format ({names}){remedy}")
    if hdu is not None and kind.name != "FITS":
        raise InputError("--hdu is for FITS files, and this is none")
    stack = kind.read(path, check) if hdu is None else fits.read(path, check, hdu)
    return stack if may_be_measurement(path) else replace(stack, kind="photograph")


def may_be_measurement(path: Path) -> bool:
    """Instruments write formats that can hold floats, and grey PNG. The rest are for looking at."""
    kind = recognise(path)
    return png.is_grey(path) if kind == BY_SUFFIX[".png"] else kind is not None and not kind.depths


def encode(file: BinaryIO, kind: Format, pages: Stack, no_location: bool = False) -> list[str]:
    """Write the pages as they come; return a warning for each thing lost."""
    losses: list[str] = []

    def fitted(page: Page) -> Page:
        kind.require_room(page, len(pages))
        return kind.fit(replace(page, hides_location=no_location), losses)

    assert kind.write is not None
    kind.write(file, pages.mapped(fitted))
    return list(dict.fromkeys(losses))


def write_pages(path: Path, pages: list[Page]) -> list[str]:
    """`encode` atomically, in the format of the suffix."""
    kind = format_for(path)
    with atomic_write(path) as file:
        return encode(file, kind, Stack.of(pages))


def to_tensor(page: Page) -> Tensor:
    """The page as ``(C, H, W)`` float32 with white at 1, CMYK having become RGB."""
    page = cmyk_to_rgb(page) if page.colour == "cmyk" else page
    samples = np.array(page.pixels.transpose(2, 0, 1), dtype=np.float32, order="C")
    return torch.from_numpy(samples) / page.full_scale


def write_tensor(path: Path, image: Tensor, depth: int = 8) -> None:
    """Save a grey or RGB ``(C, H, W)`` image on a full scale of 1."""
    write_pages(path, [Page.of(quantised(image.permute(1, 2, 0).cpu().numpy(), 1, depth))])
