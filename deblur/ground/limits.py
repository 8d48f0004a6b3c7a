"""The largest inputs that are taken without being asked; each has an option that lifts it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from deblur.ground.errors import InputError
from deblur.ground.notices import Kind, Notice

MAX_MEGAPIXELS = 500.0
MAX_COMPARED_MEGAPIXELS = 25.0
MOST_FRAMES = 100
MOST_GIVEN_ITERATIONS = 100_000
MOST_PLANES = 64  # Of the widest kernel; a narrower one may have more.
LARGEST_NUMBER = 1e30  # In any option. Near 1e38, float32 overflows.
MOST_READ_NOISE = 1e6  # Electrons.
MOST_PHOTONS = 1e15  # In one pixel.
MAX_KERNEL_SIDE = 1025
SMALLEST_TILE = 64


SizeCheck = Callable[[int, int, int, int], None]
"""Takes a header's pages, height, width and channels, and raises to refuse the file."""

_CHANNELS_PER_PIXEL, _PIXELS_PER_PAGE = 4, 4096


def image_check(max_megapixels: float) -> SizeCheck:
    """Each four channels count as a pixel, and a tiny page of many as one of 64 by 64."""
    if not max_megapixels >= 0:
        raise InputError(f"the limit must be a number of megapixels, not {max_megapixels:g}")

    def check(pages: int, height: int, width: int, channels: int) -> None:
        if min(pages, height, width, channels) < 0:
            raise InputError("its header is damaged, and gives a size below zero")
        pages, height, width, channels = (min(n, 2**64) for n in (pages, height, width, channels))
        planes = max(1, channels / _CHANNELS_PER_PIXEL)
        total = max(pages * planes * height * width, (pages * planes - 1) * _PIXELS_PER_PAGE)
        if total > max_megapixels * 1e6:
            size, megapixels = size_in_words(pages, height, width, channels), total / 1e6
            raise InputError(
                Notice(Kind.IMAGE_TOO_LARGE, size=size, megapixels=megapixels, limit=max_megapixels)
            )

    return check


@contextmanager
def sized_as(size: str) -> Iterator[None]:
    """For a check of something other than the picture, so that its refusal names what that is."""
    try:
        yield
    except InputError as error:
        if not isinstance(notice := error.message, Notice):
            raise
        raise InputError(
            Notice(notice.kind, notice.prefix, **notice.facts | {"size": size})
        ) from None


def size_in_words(pages: int, height: int, width: int, channels: int) -> str:
    """A reader that has only counted the pages gives them one pixel each."""
    counts = [f"{pages:,} pages"] * (pages > 1) + [f"{width}×{height} pixels"] * (
        height * width > 1
    )
    return " of ".join([f"{channels:,} channels"] * (channels > _CHANNELS_PER_PIXEL) + counts)


def require_plausible_gain(gain: float, peak: float) -> None:
    """`peak` is the largest magnitude of a sample."""
    if peak > MOST_PHOTONS * gain:
        raise InputError(
            f"a gain of {gain:g} makes over {MOST_PHOTONS:g} photons of one sample; give it in the "
            "samples' units for each photon"
        )


def require_kernel_within(side: float, max_side: int) -> None:
    """Refuse a kernel from its size alone, before it is built or read."""
    if side > max_side:
        raise InputError(Notice(Kind.KERNEL_TOO_LARGE, side=side, limit=max_side))
