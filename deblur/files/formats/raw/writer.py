"""A linear DNG, whose "camera" is the picture's own colour space."""

import math
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import torch
from PIL.ExifTags import Base

from deblur.files import colour, sensor
from deblur.files.formats.raw.recognition import LINEAR_RAW
from deblur.files.metadata import exif, icc
from deblur.files.page import Page, Samples
from deblur.files.stack import Stack
from deblur.formation.tone import SRGB

_WHITE, _D65 = 65535, 21


def write(file: BinaryIO, pages: Stack) -> None:
    """In 16 bits, uncompressed. HDR is lowered to fit, and the exposure makes up for that."""
    import tifffile

    from deblur.files.formats.tiff import tags

    (page,) = pages
    light, primaries, exposure = _linear(page)
    peak = max(1.0, float(np.nanmax(light))) if colour.is_hdr(page) else 1.0
    samples = np.nan_to_num(light * np.float32(_WHITE / peak)).round().clip(0, _WHITE).astype("u2")
    channels = samples.shape[2]
    own: list[tuple[Any, ...]] = [
        (Base.DNGVersion, "B", 4, (1, 4, 0, 0)),
        (Base.DNGBackwardVersion, "B", 4, (1, 2, 0, 0)),
        (Base.UniqueCameraModel, "s", 0, "deblur linear"),
        (Base.Orientation, "H", 1, 1),
        (Base.WhiteLevel, "H", channels, (_WHITE,) * channels),
        # To a finished picture, an editor then adds no contrast of its own.
        (Base.ColorimetricReference, "H", 1, int(not page.is_raw)),
        _ratios(Base.BaselineExposure, math.log2(exposure * peak)),
    ]
    if channels == 3:
        own += [
            _ratios(Base.ColorMatrix1, np.linalg.inv(icc.to_xyz(primaries))),
            (Base.CalibrationIlluminant1, "H", 1, _D65),
            (Base.AsShotNeutral, "2I", 3, (1,) * 6),
        ]
    tifffile.imwrite(
        file,
        samples if channels == 3 else samples[..., 0],
        byteorder="<",
        photometric="rgb" if channels == 3 else "minisblack",
        extratags=[*tags.extra_tags(page, "<"), *own],
        metadata=None,
        software=False,
    )
    tags.link(file, [exif.tags_of(page.exif)])
    file.seek(0)
    with tifffile.TiffFile(file, mode="r+") as tiff:
        tiff.pages.first.tags[Base.PhotometricInterpretation].overwrite(LINEAR_RAW)


def _linear(page: Page) -> tuple[Samples, icc.Primaries, float]:
    """Its light with white at 1, the primaries of that, and the gain that shows it rightly."""
    values = page.pixels / np.float32(page.full_scale)
    if page.is_raw:
        exposure = page.hints["exposure"]
        light = (
            values
            if sensor.is_linear(page)
            else sensor.to_light(torch.from_numpy(values), exposure).numpy()
        )
        return light, icc.BT2020 if page.hints.get("wide") else icc.SRGB_PRIMARIES, exposure
    if colour.is_hdr(page):
        return colour.hdr_light(page), colour.primaries_of(page), 1
    profile = (colour.with_profile_for_cicp(page) if page.cicp else page).icc_profile
    with suppress(RuntimeError):  # The profile is damaged.
        if profile:
            target = icc.profile_of(page.colour == "grey", icc.BT2020, icc.KNOTS)
            return icc.transformed(values, profile, target), icc.BT2020, 1
    return SRGB.to_light(torch.from_numpy(values)).numpy(), icc.SRGB_PRIMARIES, 1


def _ratios(code: int, values: Any) -> tuple[Any, ...]:
    pairs = [each for value in np.ravel(values) for each in (round(value * 10**6), 10**6)]
    return code, "2i", len(pairs) // 2, pairs
