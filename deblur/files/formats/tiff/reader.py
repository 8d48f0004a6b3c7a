"""The samples of a TIFF, one page at a time."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from deblur.files.formats.tiff import layouts, tags
from deblur.files.page import Colour, Native, Page, Samples
from deblur.files.quiet import log_captured
from deblur.files.stack import Stack
from deblur.ground.errors import InputError
from deblur.ground.limits import SizeCheck

ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54, RESUNIT.MILLIMETER: 25.4}
_JPEG = (6, 7)


def read(path: Path, check: SizeCheck) -> Stack:
    """Every page but the thumbnails; of an OME set, the pages of all its files."""
    with ExitStack() as closing:
        with _errors_raised():
            tiff = closing.enter_context(tifffile.TiffFile(path))
            check(len(tiff.pages), 1, 1, 1)
            layout = layouts.layout_of(tiff, check)
        for page in (*layout.pages, *layout.masks.values()):
            _require_whole(page)

        def load(index: int) -> Page:
            with _errors_raised():
                page, skipped = layout.source(index)
                with layouts.reopened(page):
                    return layout.dressed(index, _decode(page, skipped, layout.masks.get(index)))

        samples = sum(page.size for page in layout.pages) * len(layout.places) // len(layout.pages)
        kind = "measurement" if tiff.is_imagej or tiff.is_ome else None
        close = closing.pop_all().close
        return Stack(
            load, layout.places, samples, layout.voxel, close, layout.aspect, layout.lengths, kind
        )


@contextmanager
def _errors_raised() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, which would silently cut a stack short."""
    with log_captured("tifffile") as records:
        yield
    for record in records:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            raise ValueError(record.getMessage())


def _require_whole(page: tifffile.TiffPage) -> None:
    """Some decoders fill a short strip with grey."""
    if page.imagedepth > 1:
        raise InputError("it holds a volume in one page; save it as a multi-page TIFF")
    pieces = zip(page.dataoffsets, page.databytecounts, strict=True)
    if not page.dataoffsets or max(map(sum, pieces)) > page.parent.filehandle.size:
        raise ValueError("its samples reach past the end of the file")


def _decode(page: tifffile.TiffPage, skipped: int, mask: tifffile.TiffPage | None) -> Page:
    """The page, or the one that lies so many after it with no directory of its own."""
    if skipped:
        handle = page.parent.filehandle
        handle.seek(page.dataoffsets[0] + skipped * page.nbytes)
        kind = np.dtype(page.dtype).newbyteorder(page.parent.byteorder)
        planes = handle.read_array(kind, page.size).reshape(page.shaped)[:, 0]
    else:
        planes = page.asarray(squeeze=False)[:, 0]
    samples = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)
    samples, bits = _as_intensities(page, samples)
    hints: dict[str, Any] = {
        "inverted": page.photometric == PHOTOMETRIC.MINISWHITE and samples.dtype.kind != "u",
        "planar": len(planes) > 1,
        "premultiplied": EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
        "widened": _is_palette(page) or page.bitspersample < 8,
        "rgb_first": page.photometric == PHOTOMETRIC.RGB,
        "packed": bits is not None,
        "order": page.parent.byteorder,
    }
    dpi, factor = None, _PER_INCH.get(page.resolutionunit)  # type: ignore[call-overload]
    if "XResolution" in page.tags and min(page.resolution) > 0:
        # ImageJ takes the unit from its description, so the numbers must stay as they are.
        unit = page.resolutionunit if page.resolutionunit in [*RESUNIT] else RESUNIT.NONE
        hints |= {"resolution": page.resolution, "unit": unit}
        dpi = (page.resolution[0] * factor, page.resolution[1] * factor) if factor else None
    bands = samples.shape[2] - (bool(page.extrasamples) and page.extrasamples[-1] in ALPHAS)
    found = Page.of(samples, _colour(page, bands), bands, bits=bits, dpi=dpi, hints=hints)
    found = replace(found, **tags.details_of(page))
    found = found if mask is None else _masked(found, mask)
    return found.upright(page.tags.valueof("Orientation"))


def _masked(page: Page, mask: tifffile.TiffPage) -> Page:
    """A transparency mask, which GDAL writes as a page of its own, is held as alpha."""
    if page.alpha is not None or mask.shape != page.pixels.shape[:2]:
        return replace(page, natives=(*page.natives, Native("the transparency mask")))
    alpha = (mask.asarray() != 0) * page.pixels.dtype.type(page.full_scale)
    return replace(page, alpha=alpha, hints=page.hints | {"mask_page": True})


def _is_palette(page: tifffile.TiffPage) -> bool:
    """To ImageJ a palette is only a way to show measurements."""
    return page.photometric == PHOTOMETRIC.PALETTE and not page.parent.is_imagej


def _as_intensities(page: tifffile.TiffPage, samples: Samples) -> tuple[Samples, int | None]:
    """Samples that grow with brightness, and their depth if it does not fill their type."""
    bits = page.bitspersample
    if _is_palette(page) and page.colormap is not None:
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


def _colour(page: tifffile.TiffPage, bands: int) -> Colour:
    model = page.photometric
    if _is_palette(page) or (model == PHOTOMETRIC.YCBCR and page.compression in _JPEG):
        return "rgb"
    if model in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        return "grey" if bands == 1 else "other"
    if model == PHOTOMETRIC.SEPARATED:
        return "cmyk" if bands == 4 else "other"
    if model == PHOTOMETRIC.RGB:  # Old writers did not declare their alpha.
        return "rgb" if bands == 3 or (bands == 4 and not page.extrasamples) else "other"
    name = getattr(model, "name", model)
    raise InputError(f"its colour model {name} is not supported; convert it to RGB")
