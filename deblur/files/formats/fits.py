"""FITS, through astropy. One HDU is the image; the others are carried over as they are."""

import gzip
import math
import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from deblur import __version__
from deblur.files.formats.fits_crop import crop_losses, crop_others, drop_units, move_origin
from deblur.files.formats.fits_mending import Mended
from deblur.files.formats.fits_units import Unit, units_in
from deblur.files.formats.mosaic import PATTERNS, demosaiced
from deblur.files.page import Native, Page, Samples, all_of
from deblur.files.quiet import warnings_ignored
from deblur.files.stack import Stack, places_along
from deblur.ground.errors import InputError
from deblur.ground.limits import SizeCheck, sized_as
from deblur.ground.notices import Kind, Notice

_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
SIGNATURE: bytes = b"SIMPLE  ="
GZIP = b"\x1f\x8b"
_FAILED_CHECKSUM = (
    "the input fails its checksum in HDU {}: it was damaged or edited; compare it with its source"
)
_THIRD_AXIS = re.compile(
    r"(?:C(?:TYPE|RVAL|DELT|RPIX|UNIT|ROTA|NAME|RDER|SYER)[3-9]|WCSAXES"
    r"|(?:PC|CD|PV|PS)[3-9]_\d+|(?:PC|CD)\d_[3-9])[A-Z]?"
)
# The standard's OBSGEO, and what observatories and amateurs' programs write. Not GLAT or LONPOLE.
_SITE = re.compile(
    r"OBSGEO.*|GPS.*|SITE.*|OBSERVAT|LOCATION|ELEVATIO|(?:LAT|LONG?|ALT|ELEV)-OBS"
    r"|(?:.*(?:OBS|GEO|TEL|SITE)[-_ ]?)?(?:LAT|LATI?TUDE?|LONG?|LONGITUDE?)"
    r"|(?:OBS|.*GEO)[-_ ]?(?:ALT|ELEV)"
)
_MOSAIC = re.compile("BAYERPAT|[XY]BAYROFF")
_SIDE, _WIDEST_SAMPLE, _HISTORY_WIDTH = 512, 8, 72


def unpacked(path: Path) -> BinaryIO:
    """The file's bytes, through gzip if they begin as its do."""
    with path.open("rb") as file:
        is_gzipped = file.read(2) == GZIP
    return cast(BinaryIO, gzip.open(path)) if is_gzipped else path.open("rb")


def read(path: Path, check: SizeCheck, hdu: str | None = None) -> Stack:
    """The planes of the HDU with that number or name; by default of SCI, or the first image."""
    found, names = _survey(path, check)
    chosen = [n for n, name in names.items() if (hdu or "SCI").upper() in (str(n), name)]
    if not names or (hdu and not chosen):
        held = ", ".join(f"{n} {name}".strip() for n, name in names.items()) or "none"
        raise InputError(f"it has no such image; its image HDUs are: {held}")
    number = (chosen or list(names))[0]
    with _opened(path, found) as units:
        *stack, height, width = units[number].shape
        check(math.prod(stack), height, width, 1)
        header, planes = units[number].header.copy(), units[number].data
        lost = crop_losses(units, number)
    with _opened(path, found, do_not_scale_image_data=True, disable_image_compression=True) as raw:
        failed = [str(n) for n, unit in enumerate(raw) if _fails_checksum(unit)]
    # The HDU is chosen in the open if others could have been meant.
    remark = Notice(Kind.HDU_CHOSEN, number=number, count=len(found))
    hints: dict[str, Any] = {"remarks": [remark] * (len(names) > 1 and not hdu)}
    hints["crop_losses"] = lost
    hints["warnings"] = [_FAILED_CHECKSUM.format(", ".join(failed))] * bool(failed)
    native = Native(
        "the FITS headers and other HDUs", "FITS", (path, found, number, header), safe_part=all_of
    )
    details: dict[str, Any] = {"natives": (native,), "hints": hints}
    if planes.dtype.kind != "f" and isinstance(blank := header.get("BLANK"), int):
        # Astropy turns blanks into NaN, but not those of unsigned samples.
        details["no_data"] = blank + header.get("BZERO", 0)

    pattern = None if stack == [3] or "no_data" in details else _bayer_pattern(header, height)
    hints["remarks"] += ["demosaiced, as its header states a Bayer pattern"] * (pattern is not None)

    def load(index: int) -> Page:
        plane = planes[np.unravel_index(index, stack)]
        return Page.of(plane if pattern is None else demosaiced(plane, pattern), **details)

    return Stack(
        load, places_along("Q" * len(stack), stack), planes.size, lengths=stack, kind="measurement"
    )


def image_names(path: Path, check: SizeCheck) -> dict[int, str]:
    """The HDUs that hold an image, by number."""
    return _survey(path, check)[1]


def _bayer_pattern(header: Any, height: int) -> Samples | None:
    """That of the first two rows as stored. It is stated from the top, as capture programs do."""
    if (name := str(header.get("BAYERPAT")).strip().upper()) not in PATTERNS:
        return None
    down, along = (int(header.get(f"{axis}BAYROFF") or 0) for axis in "YX")
    down += (height - 1) * (header.get("ROWORDER") == "BOTTOM-UP")
    return np.roll(np.reshape(list(name), (2, 2)), (down, along), (0, 1))


def _fails_checksum(unit: Any) -> bool:
    """A blank DATASUM means that it is unknown, and astropy's CHECKSUM is wrong without one."""
    is_stated = str(unit.header.get("DATASUM")).strip().isdecimal()
    return is_stated and not (unit.verify_datasum() and unit.verify_checksum())


def _survey(path: Path, check: SizeCheck) -> tuple[list[Unit], dict[int, str]]:
    size, found = _size(path, check), []
    with unpacked(path) as source:
        for each in units_in(source, size):
            found.append(each)
            check(len(found), 1, 1, 1)
    if (end := found[-1].data + found[-1].length) > size:
        raise ValueError(f"its last HDU ends at byte {end:,}, but the file has only {size:,}")
    with _opened(path, found) as units:
        if len(units) != len(found):
            raise ValueError(f"the header of HDU {len(units)} cannot be read")
        is_image = [unit.is_image and len(unit.shape) > 1 and all(unit.shape) for unit in units]
        return found, {n: unit.name.upper() for n, unit in enumerate(units) if is_image[n]}


@contextmanager
def _opened(path: Path, found: list[Unit], **options: bool) -> Iterator[Any]:
    """Astropy's list of HDUs. It mends the rest of their cards as it writes, and would say so."""
    with (
        warnings_ignored(),
        unpacked(path) as source,
        _fits().open(Mended(source, found), lazy_load_hdus=False, **options) as units,
    ):
        yield units


def write(file: BinaryIO, pages: Stack) -> None:
    """Into a copy of the source, if that was FITS, with a line of history."""
    fits, planes = _fits(), list(pages)
    first, samples = planes[0], [np.moveaxis(page.pixels, 2, 0) for page in planes]
    data = np.stack(samples).reshape(*pages.shape, *samples[0].shape[len(samples[0]) == 1 :])
    data = data.astype(np.float32) if data.dtype == np.float16 else data
    if not first.natives:
        _unit(fits.PrimaryHDU, data, fits.Header(), first).writeto(_Stream(file))
        return
    ((path, found, number, header),) = first.contents()
    with _opened(path, found, do_not_scale_image_data=True) as units:
        kind = fits.ImageHDU if number else fits.PrimaryHDU
        chosen, header = units[number], header.copy()
        if first.corner is not None:
            crop_others(units, chosen, (*first.corner, *first.size))
        if data.ndim < len(chosen.shape):  # One picture, where a cube and its errors were.
            _remove_cards(header, _THIRD_AXIS)
            drop_units(
                units,
                lambda each: each is not chosen and each.is_image and each.shape == chosen.shape,
            )
        units[units.index(chosen)] = _unit(kind, data, header, first)
        for unit in units if first.hides_location else ():
            _remove_cards(unit.header, _SITE)
        units.writeto(_Stream(file), output_verify="ignore")


class _Stream:
    """All that astropy needs, and nothing by which it could write unchecked."""

    def __init__(self, file: BinaryIO) -> None:
        self.write, self.flush, self.tell = file.write, file.flush, file.tell


def _size(path: Path, check: SizeCheck) -> int:
    """In bytes. Gzip hides it, so what comes out is checked as it comes, as pages of float64."""
    with unpacked(path) as source:
        if not isinstance(source, gzip.GzipFile):
            return path.stat().st_size
        pages, length = count(1), _WIDEST_SAMPLE * _SIDE**2
        try:
            while len(source.read(length)) == length:
                with sized_as(f"over {source.tell():,} unpacked bytes"):
                    check(next(pages), _SIDE, _SIDE, 1)
        except InputError:
            for unit in units_in(source, source.tell()):  # A header gives the true size.
                check(*unit.image_size, 1)
            raise
        return source.tell()


def _remove_cards(header: Any, keywords: re.Pattern[str]) -> None:
    for key in set(filter(keywords.fullmatch, header)):
        header.remove(key, remove_all=True)


def _unit(kind: Any, data: Samples, header: Any, page: Page) -> Any:
    """Gaps are NaN among floats, and BLANK among integers."""
    if page.no_data is not None and data.dtype.kind == "f":
        data = np.where(data == page.no_data, np.nan, data)
    unit = kind(data, _updated(header, page))
    if page.no_data is not None and data.dtype.kind != "f" and math.isfinite(page.no_data):
        unit.header["BLANK"] = int(page.no_data) - int(unit.header.get("BZERO", 0))
    return unit


def _updated(header: Any, page: Page) -> Any:
    for key in _STALE:
        header.remove(key, ignore_missing=True)
    if page.colour == "rgb":
        _remove_cards(header, _MOSAIC)
    if page.corner is not None:
        move_origin(header, *page.corner)
    header.add_history(f"Deconvolved by deblur {__version__}")
    for finding in page.hints.get("history", ()):
        plain = re.sub("[^ -~]", "?", finding.replace("×", "x"))
        for line in textwrap.wrap(plain, _HISTORY_WIDTH):  # Astropy would break it inside a number.
            header.add_history(line)
    return header


def _fits() -> Any:
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            'FITS needs astropy; install this package\'s extra: pip install ".[science]"'
        ) from None
    return fits
