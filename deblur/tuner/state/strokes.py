"""A mask, painted with a round brush."""

import io
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from deblur.ground.errors import InputError

Point = tuple[float, float]


class Stroke(NamedTuple):
    """A path of (x, y), in the image's pixels."""

    points: tuple[Point, ...]
    radius: float
    erases: bool = False


def mask_of(strokes: Sequence[Stroke], size: tuple[int, int]) -> NDArray[np.bool_]:
    """False where there is paint, on an image of that width and height."""
    valid: NDArray[np.bool_] = np.asarray(_paint(strokes, size)) == 0
    if not valid.any():
        raise InputError("all of the image is painted over; erase the part that is to be restored")
    return valid


@lru_cache(maxsize=2)
def mask_file(strokes: tuple[Stroke, ...], size: tuple[int, int]) -> bytes:
    """That as a PNG, for ``--mask``."""
    Image.fromarray(mask_of(strokes, size)).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def leaves_paint(strokes: Sequence[Stroke], size: tuple[int, int]) -> bool:
    """Whether any is on the image, and not erased."""
    return _paint(strokes, size).getbbox() is not None


def _paint(strokes: Sequence[Stroke], size: tuple[int, int]) -> Image.Image:
    pen = ImageDraw.Draw(canvas := Image.new("L", size))
    for points, radius, erases in strokes:
        pen.line(points, int(not erases), round(2 * radius))
        for point in points:
            pen.circle(point, radius, int(not erases))
    return canvas
