"""Read a raw file as a picture, with no contrast, denoising or sharpening added."""

import io
from dataclasses import replace
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

from deblur.files import sensor
from deblur.files.formats.raw import tags
from deblur.files.formats.raw.development import (
    cameras_exposure,
    developed,
    in_fitting_colours,
    make_positive,
)
from deblur.files.formats.raw.dng import STRIPS, TILES, Dng
from deblur.files.formats.raw.recognition import dng_directories
from deblur.files.page import Native, Page, Samples
from deblur.files.stack import Stack
from deblur.ground.errors import InputError
from deblur.ground.limits import SizeCheck, sized_as

NEEDS_EXTRA = (
    "a camera's raw file needs rawpy; install this package's extra: pip install \".[raw]\""
)
_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)  # EXIF's, by LibRaw's flip.
_MOST_BYTES_PER_PIXEL = 16  # The file is read whole, before its header is.
_BAND = 3_000_000  # Samples that are put under the curve at once.


def is_available() -> bool:
    """Whether the extra is installed."""
    return find_spec("rawpy") is not None


def read(path: Path, check: SizeCheck) -> Stack:
    """One upright page of 16-bit RGB, or of grey from a monochrome sensor."""
    try:
        import rawpy
    except ImportError:
        raise InputError(NEEDS_EXTRA) from None
    with sized_as(f"{(length := path.stat().st_size):,} bytes"):
        check(1, 1, length // _MOST_BYTES_PER_PIXEL, 1)
    data = path.read_bytes()
    _require_whole_dng(data)
    dng = Dng.of(data, check)
    try:
        with rawpy.imread(io.BytesIO(dng.data)) as raw:
            sizes = raw.sizes
            stretch = max(sizes.pixel_aspect, 1 / sizes.pixel_aspect)  # To make the pixels square.
            check(1, round(sizes.raw_height * stretch), sizes.raw_width, 3)
            if data.startswith(b"IIU"):
                _require_whole_rw2(data, raw.raw_image)
            light = _framed(developed(raw, dng), sizes)
            hints = {"camera_exposure": gain} if (gain := cameras_exposure(raw, light)) else {}
            details = tags.details_of(data, raw.other)
    except rawpy.LibRawUnsufficientMemoryError:
        raise MemoryError from None
    except rawpy.LibRawFileUnsupportedError as error:
        raise InputError(
            "LibRaw cannot read this kind of raw file; develop it to a TIFF"
        ) from error
    except rawpy.LibRawError as error:
        cause = error.args[0].decode() if isinstance(error.args[0], bytes) else error
        raise InputError(
            f"the raw file is damaged, or of a kind that LibRaw cannot read ({cause}); copy it "
            "again, or convert it to DNG"
        ) from error
    light, is_wide = in_fitting_colours(dng.cropped(light))
    make_positive(light)
    if dng.has_other_corrections:
        details["natives"] += (
            Native("the DNG's corrections of distortion or defects, not applied"),
        )
    exposure, samples = dng.exposure(), np.empty(light.shape, np.uint16)
    for band in np.array_split(np.arange(len(light)), 1 + light.size // _BAND):
        values = sensor.from_light(torch.from_numpy(light[band]), exposure)
        samples[band] = (65535 * values.clamp(0, 1)).round().numpy()
    page = Page.of(
        samples, is_raw=True, hints=hints | {"wide": is_wide, "exposure": exposure}, **details
    )
    page = replace(page, icc_profile=sensor.profile_for(page))
    return Stack.of([page.upright(_ORIENTATIONS[sizes.flip % 8])])


def _framed(light: Samples, sizes: Any) -> Samples:
    """The camera's own crop, which LibRaw states in the pixels of the whole sensor."""
    top, left = sizes.crop_top_margin - sizes.top_margin, sizes.crop_left_margin - sizes.left_margin
    frame = light[top : top + sizes.crop_height, left : left + sizes.crop_width]
    is_resampled = light.shape[:2] != (sizes.height, sizes.width)
    is_inside = min(top, left) >= 0 and frame.shape[:2] == (sizes.crop_height, sizes.crop_width)
    return frame if frame.size and is_inside and not is_resampled else light


def _require_whole_dng(data: bytes) -> None:
    """LibRaw makes up the rest of some. Other kinds misstate their lengths, so it judges those."""
    for each, (starts, lengths) in product(dng_directories(data), (STRIPS, TILES)):
        is_listed = starts in each and lengths in each
        if is_listed and (each[starts].numbers + each[lengths].numbers > len(data)).any():
            raise ValueError("its samples reach past the end of the file")


def _require_whole_rw2(data: bytes, samples: Samples) -> None:
    """Panasonic's decoder misses the end of the file; given more bytes, it would decode those."""
    import rawpy

    with rawpy.imread(io.BytesIO(data + b"\x11" * (samples.size // 10))) as padded:
        if np.mean(padded.raw_image != samples) > 0.01:
            raise ValueError("its samples reach past the end of the file")
