"""The largest inputs that are taken without being asked; each has an option that lifts it."""

from collections.abc import Callable

from deblur.errors import InputError
from deblur.notices import Kind, Notice

MAX_MEGAPIXELS = 500.0
MAX_COMPARED_MEGAPIXELS = 25.0
MOST_FRAMES = 100
MOST_GIVEN_ITERATIONS = 100_000
MOST_PLANES = 64  # Of the widest kernel; a narrower one may have more.
MAX_KERNEL_SIDE = 1025
SMALLEST_TILE = 64


SizeCheck = Callable[[int, int, int, int], None]
"""Takes a header's pages, height, width and channels, and raises to refuse the file."""

_CHANNELS_PER_PIXEL, _PIXELS_PER_PAGE = 4, 4096


def image_check(max_megapixels: float) -> SizeCheck:
    """Each four channels count as a pixel, and a tiny page of many as one of 64 by 64."""

    def check(pages: int, height: int, width: int, channels: int) -> None:
        planes = max(1, channels / _CHANNELS_PER_PIXEL)
        total = max(pages * planes * height * width, (pages * planes - 1) * _PIXELS_PER_PAGE)
        if total > max_megapixels * 1e6:
            raise InputError(
                Notice(Kind.IMAGE_TOO_LARGE, megapixels=total / 1e6, limit=max_megapixels)
            )

    return check


def require_kernel_within(side: float, max_side: int) -> None:
    """Refuse a kernel from its size alone, before it is built or read."""
    if side > max_side:
        raise InputError(Notice(Kind.KERNEL_TOO_LARGE, side=side, limit=max_side))
