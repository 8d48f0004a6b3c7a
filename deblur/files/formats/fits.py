"""FITS, through astropy. One HDU is the image; the others are carried over as they are."""

import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from deblur import __version__
from deblur.errors import InputError
from deblur.files.page import Native, Page
from deblur.files.stack import Stack, places_along
from deblur.limits import SizeCheck

_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


def read(path: Path, check: SizeCheck, hdu: str | None = None) -> Stack:
    """The planes of the HDU with that number or name; by default of SCI, or the first image."""
    names = image_names(path)
    chosen = [n for n, name in names.items() if (hdu or "SCI").upper() in (str(n), name)]
    if not names or (hdu and not chosen):
        held = ", ".join(f"{n} {name}".strip() for n, name in names.items()) or "none"
        raise InputError(f"it has no such image; its image HDUs are: {held}")
    number = (chosen or list(names))[0]
    with _fits().open(path) as units:
        *stack, height, width = units[number].shape
        check(math.prod(stack), height, width, 1)
        header, planes = units[number].header.copy(), np.array(units[number].data)
    # The HDU is chosen in the open if others could have been meant.
    remark = f"HDU {number} of {len(units)}; --hdu chooses another" * (len(names) > 1 and not hdu)
    native = Native("the FITS headers and other HDUs", "FITS", (path, number, header))
    details: dict[str, Any] = {"natives": (native,), "hints": {"stack": stack, "remark": remark}}

    def load(index: int) -> Page:
        return Page.of(planes[np.unravel_index(index, stack)], **details)

    return Stack(load, places_along("Q" * len(stack), stack), planes.size)


def image_names(path: Path) -> dict[int, str]:
    """The HDUs that hold an image, by number."""
    with _fits().open(path, lazy_load_hdus=False) as units:
        last = units.fileinfo(len(units) - 1)
        end, size = last["datLoc"] + last["datSpan"], path.stat().st_size
        with path.open("rb") as file:
            file.seek(end)
            is_cut = size <= end - 2880 or file.read(8).strip(b"\0") != b""
        is_image = [unit.is_image and len(unit.shape) > 1 for unit in units]
        if is_cut or (is_image[-1] and not _is_whole(units[-1], size - last["datLoc"])):
            raise ValueError("its last HDU reaches past the end of the file")
        return {n: unit.name.upper() for n, unit in enumerate(units) if is_image[n]}


def write(file: BinaryIO, pages: Stack) -> None:
    """Into a copy of the source, if that was FITS, with a line of history."""
    fits, planes = _fits(), list(pages)
    first, samples = planes[0], [np.moveaxis(page.pixels, 2, 0) for page in planes]
    stack = first.hints.get("stack", [len(planes)] * (len(planes) > 1))
    data = np.stack(samples).reshape(*stack, *samples[0].shape[len(samples[0]) == 1 :])
    data = data.astype(np.float32) if data.dtype == np.float16 else data
    if not first.natives:
        fits.PrimaryHDU(data, _updated(fits.Header(), first)).writeto(_Stream(file))
        return
    ((path, number, header),) = first.contents()
    with fits.open(path, do_not_scale_image_data=True) as units:
        kind = fits.ImageHDU if number else fits.PrimaryHDU
        units[number] = kind(data, _updated(header.copy(), first))
        units.writeto(_Stream(file), output_verify="ignore")


class _Stream:
    """All that astropy needs, and nothing by which it could write unchecked."""

    def __init__(self, file: BinaryIO) -> None:
        self.write, self.flush, self.tell = file.write, file.flush, file.tell


def _is_whole(unit: Any, room: int) -> bool:
    is_packed = isinstance(unit, _fits().CompImageHDU)
    return not room % 2880 if is_packed else bool(unit.size <= room)


def _updated(header: Any, page: Page) -> Any:
    for key in _STALE:
        header.remove(key, ignore_missing=True)
    for axis, offset in enumerate(page.corner or (), 1):
        for key in [*header[f"CRPIX{axis}*"], *header[f"LTV{axis}*"]]:
            header[key] -= offset
    header.add_history(f"Deconvolved by deblur {__version__}")
    for finding in page.hints.get("history", ()):
        header.add_history(finding.replace("×", "x").encode("ascii", "replace").decode())
    return header


def _fits() -> Any:
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            'FITS needs astropy; install this package\'s extra: pip install ".[science]"'
        ) from None
    return fits
