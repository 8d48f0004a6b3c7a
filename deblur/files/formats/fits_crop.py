"""Crop a FITS file so that every pixel keeps its place on the sky, its error and its flags.

HDUs that cannot be cropped with the image may show what is cropped away, and are dropped.

The keywords are those of the FITS standard 4.0, section 8; of IRAF's physical coordinates; of the
Digitized Sky Survey's plate solutions; and of the distortion tables that astropy reads.
"""

import re
from collections.abc import Callable
from typing import Any

from deblur.ground.errors import InputError
from deblur.ground.options import Rectangle

_TABLES = ("WCSDVARR", "D2IMARR")
_WORLD = re.compile(r"(?:CTYPE|CRVAL|CDELT|CRPIX)[12]([A-Z]?)$|(?:CD|PC)[12]_[12]([A-Z]?)$")
_STALE = ("DATASEC", "TRIMSEC", "BIASSEC", "CCDSEC", "DETSEC", "CHECKSUM", "DATASUM")


def crop_others(units: Any, chosen: Any, box: Rectangle) -> None:
    """All that goes with the `chosen` HDU, which itself is not yet cropped."""
    left, top, width, height = box
    drop_units(units, lambda unit: not _is_kept(unit, chosen))
    for unit in units:
        if unit is chosen:
            continue
        if _is_like(unit, chosen):
            scaling = {key: unit.header[key] for key in ("BSCALE", "BZERO") if key in unit.header}
            unit.data = unit.data[..., top : top + height, left : left + width]
            unit.header.update(scaling)  # Astropy drops them when it is given data.
            move_origin(unit.header, left, top)
        elif unit.name in _TABLES:
            for axis, offset in enumerate((left, top), 1):
                unit.header[f"CRVAL{axis}"] = _number(unit.header, f"CRVAL{axis}") - offset
            _remove_stale(unit.header)
        elif unit is units[0] and _systems(unit.header):
            move_origin(unit.header, left, top)  # The extension inherits its coordinates.


def crop_losses(units: Any, number: int) -> list[str]:
    """A warning that names the HDUs that a crop of that one drops, if there are any."""
    lost = [f"{n} {x.name}".strip() for n, x in enumerate(units) if not _is_kept(x, units[number])]
    return [f"dropped HDUs that could hold what was cropped away: {', '.join(lost)}"] * bool(lost)


def drop_units(units: Any, is_unwanted: Callable[[Any], bool]) -> None:
    """Of the primary HDU only the data goes, since the others inherit its header."""
    for number in reversed(range(1, len(units))):
        if is_unwanted(units[number]):
            del units[number]
    if is_unwanted(units[0]):
        units[0].data = None
        _remove_stale(units[0].header)


def _is_kept(unit: Any, chosen: Any) -> bool:
    """Planes of its size, the tables of its coordinates, and headers with no data."""
    if unit.name in _TABLES:
        return unit.ver in _table_versions(chosen.header, unit.name)
    is_looked_up = unit.name in map(str.upper, map(str, chosen.header["PS?_0*"].values()))
    return is_looked_up or _is_like(unit, chosen) or not unit.size


def move_origin(header: Any, left: int, top: int) -> None:
    """Each reference pixel is 0 if the header leaves it out."""
    for axis, offset in enumerate((left, top), 1):
        keys = [f"CRPIX{axis}{system}" for system in _systems(header)]
        keys += [f"LTV{axis}"] * bool(len(header["LTV?"]) or len(header["LTM?_?"]))
        for key in keys:
            header[key] = _number(header, key) - offset
        if f"CNPIX{axis}" in header:
            header[f"CNPIX{axis}"] += offset
    _remove_stale(header)


def _number(header: Any, key: str) -> float:
    """Some programs put numbers in quotes."""
    try:
        return float(header.get(key) or 0)
    except ValueError:
        raise InputError(
            f"its {key} is {header[key]!r}, so a crop cannot keep its place; make that a number"
        ) from None


def _systems(header: Any) -> set[str]:
    """The letter of each coordinate system; the primary one has none."""
    return {found[1] or found[2] or "" for key in header if (found := _WORLD.match(key))}


def _table_versions(header: Any, name: str) -> set[int]:
    prefixes = ("DP", "DQ") if name == "WCSDVARR" else ("D2IM",)
    keys = (f"{prefix}{axis}.EXTVER" for prefix in prefixes for axis in (1, 2))
    return {int(header[key]) for key in keys if key in header}


def _is_like(unit: Any, chosen: Any) -> bool:
    return bool(unit.is_image and unit.shape[-2:] == chosen.shape[-2:] and unit.ver == chosen.ver)


def _remove_stale(header: Any) -> None:
    for key in _STALE:
        header.remove(key, ignore_missing=True)
