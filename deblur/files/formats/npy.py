"""NumPy arrays: ``(H, W)``, ``(H, W, C)`` with up to 4 channels, or a stack of either."""

import math
from pathlib import Path
from typing import BinaryIO

import numpy as np

from deblur.files.page import Colour, Page
from deblur.files.stack import Stack, places_along
from deblur.ground.errors import InputError
from deblur.ground.limits import SizeCheck

_COLOURS: dict[int, Colour] = {1: "grey", 3: "rgb"}


def read(path: Path, check: SizeCheck) -> Stack:
    """One page for each image of the stack."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim < 2 or not array.size:
        raise InputError(f"an array of shape {array.shape} is not an image")
    has_channels = array.ndim > 2 and array.shape[-1] <= 4
    *stack, height, width, channels = array.shape if has_channels else (*array.shape, 1)
    check(math.prod(stack), height, width, channels)
    colour, hints = _COLOURS.get(channels, "other"), {"channel_axis": has_channels}

    def load(index: int) -> Page:
        if not array.flags.c_contiguous:
            return Page.of(np.array(array[np.unravel_index(index, stack)]), colour, hints=hints)
        # Not through the map, which kills the process if the file is cut short meanwhile.
        count = height * width * channels
        start = array.offset + index * count * array.itemsize
        samples = np.fromfile(path, array.dtype, count, offset=start)
        return Page.of(samples.reshape(height, width, channels), colour, hints=hints)

    return Stack(load, places_along("Q" * len(stack), stack), array.size, lengths=stack)


def write(file: BinaryIO, pages: Stack) -> None:
    """In the layout that the array came in."""
    first = None
    for page in pages:
        image = page.interleaved()
        if first is None:
            first = image.shape, image.dtype
            shape = np.atleast_3d(image).shape if page.hints.get("channel_axis") else image.shape
            header = {
                "descr": image.dtype.str,
                "fortran_order": False,
                "shape": pages.shape + shape,
            }
            np.lib.format.write_array_header_1_0(file, header)
        if (image.shape, image.dtype) != first:
            raise InputError("pages of different sizes or types do not fit one array; write a TIFF")
        file.write(image.data)
