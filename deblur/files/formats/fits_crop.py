"""Crop a FITS file so that every pixel keeps its place on the sky, its error and its flags.

The keywords are those of the FITS standard 4.0, section 8; of IRAF's physical coordinates; of the
Digitized Sky Survey's plate solutions; and of the distortion tables that astropy reads.
"""

import re
from typing import Any

from deblur.options import Rectangle

_COMPANION = re.compile(
    "ERR|DQ|VAR|WHT|WEIGHT|MASK|UNCERT|SIGMA|RMS|NOISE|STAT|QUAL|FLAG|BPM|CON$|CTX|AREA|SAMP|TIME|EXP"
)
_TABLES = ("WCSDVARR", "D2IMARR")
_WORLD = re.compile(r"(?:CTYPE|CRVAL|CDELT|CRPIX)[12]([A-Z]?)$|(?:CD|PC)[12]_[12]([A-Z]?)$")
_STALE = ("DATASEC", "TRIMSEC", "BIASSEC", "CCDSEC", "DETSEC", "CHECKSUM", "DATASUM")


def crop_others(units: Any, number: int, box: Rectangle) -> None:
    """All that goes with the HDU of that `number`, which itself is not yet cropped."""
    left, top, width, height = box
    chosen = units[number]
    for unit in units:
        if unit is chosen:
            continue
        if _is_like(unit, chosen) and _COMPANION.search(unit.name):
            scaling = {key: unit.header[key] for key in ("BSCALE", "BZERO") if key in unit.header}
            unit.data = unit.data[..., top : top + height, left : left + width]
            unit.header.update(scaling)  # Astropy drops them when it is given data.
            move_origin(unit.header, left, top)
        elif unit.name in _TABLES and unit.ver in _table_versions(chosen.header, unit.name):
            for axis, offset in enumerate((left, top), 1):
                unit.header[f"CRVAL{axis}"] = unit.header.get(f"CRVAL{axis}", 0.0) - offset
            _remove_stale(unit.header)
        elif unit is units[0] and not unit.shape and _systems(unit.header):
            move_origin(unit.header, left, top)  # The extension inherits its coordinates.


def left_uncropped(units: Any, number: int) -> list[str]:
    """A sentence for each HDU that a crop of that one would make untrue or misaligned."""
    chosen = units[number]
    others = [(n, unit) for n, unit in enumerate(units) if n != number]
    alike = [n for n, unit in others if _is_like(unit, chosen) and not _COMPANION.search(unit.name)]
    told = [f"HDU {n} has the image's size, but was not cropped with it" for n in alike[:1]]
    if any(unit.name == "ASDF" for _, unit in others):
        told.append("the WCS in the ASDF extension is of the uncropped image; use the header's")
    return told


def move_origin(header: Any, left: int, top: int) -> None:
    """Each reference pixel is 0 if the header leaves it out."""
    for axis, offset in enumerate((left, top), 1):
        keys = [f"CRPIX{axis}{system}" for system in _systems(header)]
        keys += [f"LTV{axis}"] * bool(len(header["LTV?"]) or len(header["LTM?_?"]))
        for key in keys:
            header[key] = header.get(key, 0.0) - offset
        if f"CNPIX{axis}" in header:
            header[f"CNPIX{axis}"] += offset
    _remove_stale(header)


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
