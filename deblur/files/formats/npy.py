"""NumPy arrays: ``(H, W)``, ``(H, W, C)`` with up to 4 channels, or a stack of either."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from deblur.errors import InputError
from deblur.files.formats.pillow import SizeCheck
from deblur.files.page import Colour, Page

_COLOURS: dict[int, Colour] = {1: "grey", 3: "rgb"}


def read(path: Path, check: SizeCheck) -> list[Page]:
    """One page for each image of the stack."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim < 2:
        raise InputError(f"an array of shape {array.shape} is not an image")
    image_dims = 3 if array.ndim > 2 and array.shape[-1] <= 4 else 2
    stack = array.reshape(-1, *array.shape[-image_dims:])
    check(*stack.shape[:3])
    channels = stack.shape[3] if image_dims == 3 else 1
    hints = {"stack": array.shape[:-image_dims], "channel_axis": image_dims == 3}
    colour = _COLOURS.get(channels, "other")
    return [Page.of(np.array(image), colour, hints=hints) for image in stack]


def write(file: BinaryIO, pages: list[Page]) -> None:
    """In the layout that the array came in."""
    hints = pages[0].hints
    images = [page.interleaved() for page in pages]
    if len({image.shape for image in images}) > 1:
        raise InputError("pages of different sizes do not fit one array; write a TIFF")
    shape = np.atleast_3d(images[0]).shape if hints.get("channel_axis") else images[0].shape
    stack = hints.get("stack", (len(pages),) if len(pages) > 1 else ())
    np.save(file, np.stack(images).reshape(*stack, *shape), allow_pickle=False)
