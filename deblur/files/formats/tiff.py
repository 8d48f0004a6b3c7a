"""TIFF, through tifffile: any depth, layout and number of pages."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from deblur.errors import InputError
from deblur.files.formats import tiff_exif
from deblur.files.formats.pillow import SizeCheck
from deblur.files.page import Colour, Page, Samples

_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54, RESUNIT.MILLIMETER: 25.4}
_PHOTOMETRICS = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated", "other": "minisblack"}
_JPEG, _DNG = (6, 7), 50706
_OME_UUID = re.compile(r"<UUID\b[^>]*>[^<]*</UUID>")
_CLASSIC_LIMIT = 2**32 - 2**28


def read(path: Path, check: SizeCheck) -> list[Page]:
    """Every page but the thumbnails."""
    with _errors_raised(), tifffile.TiffFile(path) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        if any(_DNG in page.tags or (page.is_reduced and page.subifds) for page in pages[:1]):
            raise InputError("it is a camera's raw file; develop it to a 16-bit TIFF first")
        pages = [page for page in pages if not page.is_reduced] or pages
        if not pages:
            raise ValueError("no pages")
        if (tiff.is_imagej or tiff.is_shaped) and len(pages) == 1 and tiff.series[0].is_truncated:
            raise InputError("its stack has no page directory; save it as a multi-page TIFF")
        for page in pages:
            check(len(pages) * page.imagedepth, page.imagelength, page.imagewidth)
        return [_decode(path, page) for page in pages]


def write(file: BinaryIO, pages: list[Page]) -> None:
    """Losslessly compressed."""
    big = (
        sum(page.pixels.nbytes * (1 + (page.alpha is not None)) for page in pages) > _CLASSIC_LIMIT
    )
    with tifffile.TiffWriter(file, bigtiff=big, byteorder="<", ome=False) as tiff:
        for page in pages:
            tiff.write(**_encoding(page), metadata=None, software=False)
    tiff_exif.link(file, [page.exif for page in pages])


@contextmanager
def _errors_raised() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, which would silently cut a stack short."""
    errors, thread = [], threading.get_ident()

    def intercept(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            errors.append(record.getMessage())
        return False

    tifffile.logger().addFilter(intercept)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(intercept)
    if errors:
        raise ValueError(errors[0])


def _decode(path: Path, page: tifffile.TiffPage) -> Page:
    if page.imagedepth > 1:
        raise InputError("it holds a volume in one page; save it as a multi-page TIFF")
    planes = page.asarray(squeeze=False)[:, 0]
    samples = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)
    samples, bits = _as_intensities(page, samples)
    factor, resolution = _PER_INCH.get(page.resolutionunit), page.resolution  # type: ignore[call-overload]
    stated = "XResolution" in page.tags and min(resolution) > 0
    hints: dict[str, Any] = {
        "description": _portable(page.description),
        "inverted": page.photometric == PHOTOMETRIC.MINISWHITE and samples.dtype.kind != "u",
        "planar": len(planes) > 1,
        "premultiplied": EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
        "widened": page.photometric == PHOTOMETRIC.PALETTE or page.bitspersample < 8,
    }
    if stated and not factor:
        hints["resolution"] = resolution  # ImageJ keeps the unit in the description.
    return Page.of(
        samples,
        _colour(page, samples.shape[2]),
        bits=bits,
        icc_profile=page.iccprofile,
        dpi=(resolution[0] * factor, resolution[1] * factor) if stated and factor else None,
        exif=tiff_exif.read(path, page),
        hints=hints,
    ).upright(page.tags.valueof("Orientation", 1))


def _portable(description: str) -> str:
    """OME-XML names the file that holds its planes, which would lead readers back to the input."""
    in_one_file = len(set(_OME_UUID.findall(description))) == 1
    return _OME_UUID.sub("", description) if in_one_file else description


def _as_intensities(page: tifffile.TiffPage, samples: Samples) -> tuple[Samples, int | None]:
    """Samples that grow with brightness, and their depth if it does not fill their type."""
    bits = page.bitspersample
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        colours = palette.astype(np.uint8)[samples[..., 0].astype(np.intp)]
        return np.dstack((colours, samples[..., 1:].astype(np.uint8))), None
    if not isinstance(bits, int):
        return samples, None
    if bits < 8:
        samples, bits = (samples.astype(np.uint16) * 255 // (2**bits - 1)).astype(np.uint8), 8
    if page.photometric == PHOTOMETRIC.MINISWHITE and samples.dtype.kind == "u":
        samples[..., 0] = 2**bits - 1 - samples[..., 0]
    return samples, bits if samples.dtype.kind == "u" and bits < 8 * samples.itemsize else None


def _colour(page: tifffile.TiffPage, channels: int) -> Colour:
    model = page.photometric
    has_alpha = any(extra in _ALPHAS for extra in page.extrasamples)
    if model in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE):
        return "grey" if channels == 1 + has_alpha else "other"
    if model == PHOTOMETRIC.SEPARATED:
        return "cmyk" if channels == 4 + has_alpha else "other"
    if model in (PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE) or (
        model == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    ):
        return "rgb" if channels <= 4 else "other"
    name = getattr(model, "name", model)
    raise InputError(f"its colour model {name} is not supported; convert it to RGB")


def _encoding(page: Page) -> dict[str, Any]:
    samples, hints = page.interleaved(), page.hints
    options: dict[str, Any] = {
        "photometric": "miniswhite" if hints.get("inverted") else _PHOTOMETRICS[page.colour],
        "compression": "zlib",
        "compressionargs": {"level": 3},
        "predictor": samples.dtype.kind != "f" and samples.itemsize <= 4,
        "iccprofile": page.icc_profile,
        "description": hints.get("description", "").encode() or None,
        "extratags": tiff_exif.tags(page.exif),
    }
    if samples.ndim == 3:
        options["planarconfig"] = "separate" if hints.get("planar") else "contig"
        samples = np.moveaxis(samples, -1, 0) if hints.get("planar") else samples
    if page.alpha is not None:
        options["extrasamples"] = [_ALPHAS[0] if hints.get("premultiplied") else _ALPHAS[1]]
    if page.bits:  # tifffile packs bits only without compression.
        options |= {"bitspersample": page.bits, "compression": None, "predictor": False}
    if resolution := page.dpi or hints.get("resolution"):
        options |= {"resolution": resolution, "resolutionunit": "inch" if page.dpi else "none"}
    return options | {"data": samples}
