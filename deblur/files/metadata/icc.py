"""ICC profiles of version 2 for sRGB's primaries. Little CMS's own would carry today's date."""

import struct
from functools import cache

import numpy as np
import torch

from deblur.tone import SRGB

_D50 = (0.9642, 1.0, 0.8249)
_PRIMARIES = {  # Adapted to D50 by Bradford's transform.
    b"r": (0.43604, 0.22248, 0.01392),
    b"g": (0.38511, 0.71691, 0.09707),
    b"b": (0.14305, 0.06061, 0.71391),
}
_HEADER_LENGTH, _KNOTS = 128, 1024


@cache
def srgb_profile(is_grey: bool = False, is_linear: bool = False) -> bytes:
    """With sRGB's tone curve, or with none."""
    name = ("Linear " * is_linear + "sRGB" + " grey" * is_grey).encode() + b"\0"
    tags = {
        b"desc": b"desc" + struct.pack(">4xI", len(name)) + name + bytes(78),
        b"cprt": b"text" + bytes(4) + b"No copyright\0",
        b"wtpt": b"XYZ " + bytes(4) + _fixed(_D50),
    }
    for channel in [b"k"] if is_grey else _PRIMARIES:
        tags[channel + b"TRC"] = _curve(is_linear)
        if not is_grey:
            tags[channel + b"XYZ"] = b"XYZ " + bytes(4) + _fixed(_PRIMARIES[channel])
    table, bodies, start = len(tags).to_bytes(4), b"", _HEADER_LENGTH + 4 + 12 * len(tags)
    for code, body in tags.items():
        if body not in bodies:  # The three curves are stored once.
            bodies += body + bytes(-len(body) % 4)
        table += struct.pack(">4sII", code, start + bodies.index(body), len(body))
    kinds = b"mntr" + (b"GRAY" if is_grey else b"RGB ") + b"XYZ "
    header = struct.pack(
        ">I4xI12s3H6x4s28x", start + len(bodies), 0x2100000, kinds, 2000, 1, 1, b"acsp"
    )
    return (header + _fixed(_D50)).ljust(_HEADER_LENGTH, b"\0") + table + bodies


def _curve(is_linear: bool) -> bytes:
    """One with no entries is the identity."""
    stored = torch.from_numpy(np.linspace(0, 1, 0 if is_linear else _KNOTS))
    entries = (SRGB.to_light(stored).numpy() * 65535).round().astype(">u2")
    return b"curv" + struct.pack(">4xI", len(entries)) + bytes(entries.data)


def _fixed(xyz: tuple[float, float, float]) -> bytes:
    return struct.pack(">3i", *(round(value * 65536) for value in xyz))
