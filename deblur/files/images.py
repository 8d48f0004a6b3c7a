"""Image files of every supported format, recognised by their content."""

import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from deblur.errors import InputError
from deblur.files.conversion import Format, cmyk_to_rgb, quantised
from deblur.files.disk import atomic_write, reading
from deblur.files.formats import heic, npy, pillow, png, tiff
from deblur.files.formats.pillow import SizeCheck
from deblur.files.page import Colour, Page
from deblur.limits import MAX_MEGAPIXELS, require_image_within

SAMPLE = Path(__file__).with_name("astronaut.png")
_ANY_COLOUR: tuple[Colour, ...] = ("grey", "rgb", "cmyk", "other")

# fmt: off
FORMATS = (
    Format("PNG", (".png",), rb"\x89PNG", png.read, png.write, depths=(8, 16)),
    Format("JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8", pillow.read, pillow.write_jpeg,
           colours=("grey", "rgb", "cmyk"), alpha=False, max_side=65500),
    Format("TIFF", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", tiff.read, tiff.write,
           depths=(), colours=_ANY_COLOUR, many_pages=True),
    Format("WebP", (".webp",), rb"RIFF....WEBP", pillow.read, pillow.write_webp,
           metadata=("icc_profile", "exif"), max_side=16383),
    Format("BMP", (".bmp",), rb"BM", pillow.read, pillow.write_bmp, alpha=False, metadata=("dpi",)),
    Format("HEIC", (".heic", ".heif", ".hif"), rb"....ftyp", heic.read, heic.write,
           depths=(8, 10, 12), metadata=("icc_profile", "exif"), many_pages=True),
    Format("NumPy", (".npy",), rb"\x93NUMPY", npy.read, npy.write,
           depths=(), colours=_ANY_COLOUR, metadata=(), many_pages=True),
)
# fmt: on
BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}


def recognise(path: Path) -> Format | None:
    """The format that the file's first bytes announce."""
    with path.open("rb") as file:
        head = file.read(12)
    return next((kind for kind in FORMATS if re.match(kind.signature, head, re.DOTALL)), None)


def format_for(path: Path) -> Format:
    """The format that an output's suffix asks for."""
    if path.suffix.lower() not in BY_SUFFIX:
        suffixes = ", ".join(kind.suffixes[0] for kind in FORMATS)
        raise InputError(f"cannot tell a format from the name {path}; end it in {suffixes}")
    return BY_SUFFIX[path.suffix.lower()]


def read_pages(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> list[Page]:
    """Every page of an image file, upright; a file above the limit is refused from its header."""
    with reading(path, "image"):
        return decode(
            path,
            lambda pages, height, width: require_image_within(
                pages * height * width, max_megapixels
            ),
        )


def decode(path: Path, check: SizeCheck) -> list[Page]:
    """The pages of a file whose header passes `check`."""
    kind = recognise(path)
    if kind is None:
        names = ", ".join(kind.name for kind in FORMATS)
        raise InputError(f"it is not an image in a supported format ({names})")
    pages = kind.read(path, check)
    if any(page.pixels.dtype.kind == "f" and not np.isfinite(page.pixels).all() for page in pages):
        raise InputError("it holds NaN or infinite values; replace them with numbers first")
    return pages


def write_pages(path: Path, pages: list[Page]) -> list[str]:
    """Write atomically in the format of the suffix; return a warning for each thing lost."""
    kind = format_for(path)
    kind.require_room(pages)
    fitted = [kind.fit(page) for page in pages]
    with atomic_write(path) as file:
        kind.write(file, [page for page, _ in fitted])
    return list(dict.fromkeys(loss for _, losses in fitted for loss in losses))


def to_tensor(page: Page) -> Tensor:
    """The page as ``(C, H, W)`` float32 with white at 1, CMYK having become RGB."""
    page = cmyk_to_rgb(page) if page.colour == "cmyk" else page
    samples = np.array(page.pixels.transpose(2, 0, 1), dtype=np.float32, order="C")
    return torch.from_numpy(samples) / page.full_scale


def write_tensor(path: Path, image: Tensor, depth: int = 8) -> None:
    """Save a grey or RGB ``(C, H, W)`` image on a full scale of 1."""
    write_pages(path, [Page.of(quantised(image.permute(1, 2, 0).cpu().numpy(), 1, depth))])
