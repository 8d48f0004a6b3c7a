"""Image files that go with an image: its mask, and a map of its background."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deblur.files import images
from deblur.files.conversion import cmyk_to_rgb
from deblur.ground.errors import InputError


def load_map(path: Path, max_megapixels: float) -> NDArray[Any]:
    """``(pages or channels, H, W)`` samples, as they are stored."""
    if not path.exists():
        raise InputError(f"the background {str(path)!r} is neither a number nor a file; check it")
    pages = images.read_pages(path, max_megapixels)
    if len({page.size for page in pages}) > 1:
        raise InputError(f"the pages of the background {path} differ in size; save one")
    return np.concatenate([page.pixels.transpose(2, 0, 1) for page in pages])


def load_mask(path: Path, max_megapixels: float) -> NDArray[np.bool_]:
    """True where the file is opaque and over half as bright as its brightest, be that 1 or 255."""
    if not path.exists():
        raise InputError(f"there is no mask {path}; check the path")
    page, *others = images.read_pages(path, max_megapixels)
    if others:
        raise InputError(f"the mask {path} has several pages; save one")
    brightness = (cmyk_to_rgb(page) if page.colour == "cmyk" else page).pixels.max(2)
    valid: NDArray[np.bool_] = brightness > brightness.max() / 2
    if page.alpha is not None:
        opaque = page.alpha > page.alpha.max() / 2
        # Black strokes on an empty layer mark what to ignore, as they would on white.
        valid = valid & opaque if (valid & opaque).any() else ~opaque
    if not valid.any():
        raise InputError(f"the mask {path} is all black; make it white where the image is valid")
    return valid
