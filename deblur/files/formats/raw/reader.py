"""Develop a raw file: the sensor's levels, the camera's white balance, a demosaic, and no more."""

import io
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from deblur.files import sensor
from deblur.files.formats.raw import tags
from deblur.files.formats.raw.recognition import DNG_VERSION, directories
from deblur.files.page import Page, Samples
from deblur.files.stack import Stack
from deblur.ground.errors import InputError
from deblur.ground.limits import SizeCheck, sized_as

NEEDS_EXTRA = (
    "a camera's raw file needs rawpy; install this package's extra: pip install \".[raw]\""
)
_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)  # EXIF's, by LibRaw's flip.
_MOST_BYTES_PER_PIXEL = 16  # The file is read whole, before its header is.
_PIECES = ((273, 279), (324, 325))  # The tags of the strips' and the tiles' places and lengths.
# A sensor may saturate below its stated white level. That shows as a pile of samples at the top.
_LEAST_SATURATION = 0.75  # Of the stated range. A lower pile is taken for a part of the scene.
_PILE_WIDTH = 0.01  # Of the stated range. It must cover the spread between pixels.
_PILE_RATIO = 4  # Its count over that of the levels just below.
_STUCK_PIXELS = 16  # So many may lie above it.


def is_available() -> bool:
    """Whether the extra is installed."""
    return find_spec("rawpy") is not None


def read(path: Path, check: SizeCheck) -> Stack:
    """One upright page of 16-bit sRGB, or of grey from a monochrome sensor."""
    try:
        import rawpy
    except ImportError:
        raise InputError(NEEDS_EXTRA) from None
    with sized_as(f"{(length := path.stat().st_size):,} bytes"):
        check(1, 1, length // _MOST_BYTES_PER_PIXEL, 1)
    data = path.read_bytes()
    try:
        with rawpy.imread(io.BytesIO(data)) as raw:
            sizes = raw.sizes
            stretch = max(sizes.pixel_aspect, 1 / sizes.pixel_aspect)  # To make the pixels square.
            check(1, round(sizes.raw_height * stretch), sizes.raw_width, 3)
            _require_whole_dng(data)
            if data.startswith(b"IIU"):
                _require_whole_rw2(data, raw.raw_image)
            light, gain = _developed(raw)
            details = tags.details_of(data, raw.other)
    except rawpy.LibRawUnsufficientMemoryError:
        raise MemoryError from None
    except rawpy.LibRawError as error:
        cause = error.args[0].decode() if isinstance(error.args[0], bytes) else error
        raise InputError(
            f"the raw file is damaged, or of a kind that LibRaw cannot read ({cause}); copy it "
            "again, or convert it to DNG"
        ) from error
    page = Page.of(_framed(light, sizes), is_raw=True, **details)
    page = sensor.with_curve(page.upright(_ORIENTATIONS[sizes.flip % 8]), gain)
    return Stack.of([page])


def _developed(raw: Any) -> tuple[Samples, float]:
    """Linear light that is white where the sensor saturates, and that level in the stated range.

    All channels are clipped where the first one is, or highlights would turn magenta.
    """
    black = min(raw.black_level_per_channel[: raw.num_colors])
    if (stated := raw.white_level - black) <= 0:
        raise ValueError("its white level is not above its black level")
    saturation = _saturation(raw.raw_image_visible, black, stated)
    light = raw.postprocess(
        use_camera_wb=raw.camera_whitebalance[0] > 0,  # With none, LibRaw would guess one.
        no_auto_bright=True,
        adjust_maximum_thr=0,
        user_sat=saturation,  # LibRaw counts it from black.
        gamma=(1, 1),
        output_bps=16,
        user_flip=0,
    )
    return light, (saturation or stated) / stated


def _saturation(samples: Samples, black: int, stated: int) -> int | None:
    """Above black; None unless the samples pile up below the stated white level."""
    bright = samples[samples >= min(65535, black + int(_LEAST_SATURATION * stated))]
    if len(bright) <= _STUCK_PIXELS:
        return None
    top = int(np.partition(bright, -_STUCK_PIXELS)[-_STUCK_PIXELS])
    width = _PILE_WIDTH * stated
    pile = bright[bright > top - width]
    below = int(np.count_nonzero(samples > top - 2 * width)) - len(pile)
    level = int(np.quantile(pile, 0.02)) - black
    return level if level < stated and len(pile) > _PILE_RATIO * max(below, _STUCK_PIXELS) else None


def _framed(light: Samples, sizes: Any) -> Samples:
    """The camera's own crop, which LibRaw states in the pixels of the whole sensor."""
    top, left = sizes.crop_top_margin - sizes.top_margin, sizes.crop_left_margin - sizes.left_margin
    frame = light[top : top + sizes.crop_height, left : left + sizes.crop_width]
    is_resampled = light.shape[:2] != (sizes.height, sizes.width)
    is_inside = min(top, left) >= 0 and frame.shape[:2] == (sizes.crop_height, sizes.crop_width)
    return frame if frame.size and is_inside and not is_resampled else light


def _require_whole_dng(data: bytes) -> None:
    """LibRaw makes up the rest of some. Other kinds misstate their lengths, so it judges those."""
    found = list(directories(data)) if data[:2] in (b"II", b"MM") else [{}]
    for each, (starts, lengths) in product(found if DNG_VERSION in found[0] else (), _PIECES):
        is_listed = starts in each and lengths in each
        if is_listed and (each[starts].numbers + each[lengths].numbers > len(data)).any():
            raise ValueError("its samples reach past the end of the file")


def _require_whole_rw2(data: bytes, samples: Samples) -> None:
    """Panasonic's decoder misses the end of the file; given more bytes, it would decode those."""
    import rawpy

    with rawpy.imread(io.BytesIO(data + b"\x11" * (samples.size // 10))) as padded:
        if np.mean(padded.raw_image != samples) > 0.01:
            raise ValueError("its samples reach past the end of the file")
