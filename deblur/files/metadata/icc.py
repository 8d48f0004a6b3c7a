"""ICC profiles, through Little CMS."""

import struct
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from deblur.formation.tone import SRGB

Primaries = tuple[float, ...]
"""The x and y of red, green, blue and white."""

_D50, _D65, _C = (0.3457, 0.3585), (0.3127, 0.3290), (0.310, 0.316)
SRGB_PRIMARIES = (0.640, 0.330, 0.300, 0.600, 0.150, 0.060, *_D65)
BT2020 = (0.708, 0.292, 0.170, 0.797, 0.131, 0.046, *_D65)
DISPLAY_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060, *_D65)
PRIMARIES: dict[int, Primaries] = {
    **dict.fromkeys((1, 2), SRGB_PRIMARIES),
    4: (0.670, 0.330, 0.210, 0.710, 0.140, 0.080, *_C),
    5: (0.640, 0.330, 0.290, 0.600, 0.150, 0.060, *_D65),
    **dict.fromkeys((6, 7), (0.630, 0.340, 0.310, 0.595, 0.155, 0.070, *_D65)),
    8: (0.681, 0.319, 0.243, 0.692, 0.145, 0.049, *_C),
    9: BT2020,
    11: (*DISPLAY_P3[:6], 0.314, 0.351),
    12: DISPLAY_P3,
    22: (0.630, 0.340, 0.295, 0.605, 0.155, 0.077, *_D65),
}
"""By the codes of ITU-T H.273."""

KNOTS = np.linspace(0, 1, 1024)
"""The stored values at which a profile's curve is given."""

_DATE = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)  # Fixed, so that results are repeatable.
_SPACES = {b"GRAY": "gray", b"CMYK": "cmyk"}


@cache
def srgb_profile(is_grey: bool = False, is_linear: bool = False) -> bytes:
    """With sRGB's tone curve, or with none."""
    import imagecodecs

    if is_grey:
        return profile_of(True, light=KNOTS if is_linear else None)
    return _dated(imagecodecs.cms_profile("linearrgb" if is_linear else "srgb"))


def profile_of(
    is_grey: bool, primaries: Primaries = SRGB_PRIMARIES, light: NDArray[np.float64] | None = None
) -> bytes:
    """With that `light` at the `KNOTS`, or else sRGB's curve."""
    import imagecodecs

    light = SRGB.to_light(torch.from_numpy(KNOTS)).numpy() if light is None else light
    table = (65535 * light).round().astype(np.uint16)
    curve: dict[str, Any] = {"gamma": 1.0} if light is KNOTS else {"transferfunction": table}
    if is_grey:
        return _dated(imagecodecs.cms_profile("gray", whitepoint=(*_D50, 1.0), **curve))
    *colours, white = ((*primaries[n : n + 2], 1.0) for n in range(0, 8, 2))
    corners = [each for colour in colours for each in colour]
    return _dated(imagecodecs.cms_profile("rgb", whitepoint=white, primaries=corners, **curve))


def to_xyz(primaries: Primaries) -> NDArray[np.float64]:
    """The matrix from linear RGB."""
    x, y = np.reshape(primaries, (4, 2)).T
    columns = np.stack((x, y, 1 - x - y)) / y
    return np.asarray(columns[:, :3] * np.linalg.solve(columns[:, :3], columns[:, 3]))


def transformed(values: NDArray[Any], source: bytes, target: bytes) -> NDArray[np.float32]:
    """``(H, W, C)`` values of full scale 1, from one profile to another."""
    import imagecodecs

    spaces = [_SPACES.get(each[16:20], "rgb") for each in (source, target)]
    values = np.ascontiguousarray(values * (100 if spaces[0] == "cmyk" else 1), np.float32)
    found = imagecodecs.cms_transform(
        values,
        source,
        target,
        colorspace=spaces[0],
        outcolorspace=spaces[1],
        intent=imagecodecs.CMS.INTENT.RELATIVE_COLORIMETRIC,
        flags=imagecodecs.CMS.FLAGS.BLACKPOINTCOMPENSATION * (spaces[0] == "cmyk"),
    )
    return found.reshape(*values.shape[:2], -1)


def luminance(profile: bytes, greys: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of greys that are stored under an RGB or a grey profile."""
    values = np.dstack([greys] * (1 if profile[16:20] == b"GRAY" else 3))
    return transformed(values, profile, srgb_profile(True, True)).ravel().astype(np.float64)


def _dated(profile: bytes) -> bytes:
    return profile[:24] + _DATE + profile[36:]
