"""ICC profiles, through Little CMS."""

import struct
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray

from deblur.formation.tone import SRGB

_D50 = (0.3457, 0.3585, 1.0)  # As x, y and Y.
_DATE = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)
_KNOTS = 1024


@cache
def srgb_profile(is_grey: bool = False, is_linear: bool = False) -> bytes:
    """With sRGB's tone curve, or with none. Its date is fixed, so that results are repeatable."""
    import imagecodecs

    if not is_grey:
        profile = imagecodecs.cms_profile("linearrgb" if is_linear else "srgb")
    elif is_linear:
        profile = imagecodecs.cms_profile("gray", whitepoint=_D50, gamma=1.0)
    else:
        light = SRGB.to_light(torch.from_numpy(np.linspace(0, 1, _KNOTS))).numpy()
        table = (65535 * light).round().astype(np.uint16)
        profile = imagecodecs.cms_profile("gray", whitepoint=_D50, transferfunction=table)
    return profile[:24] + _DATE + profile[36:]


def luminance(profile: bytes, greys: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of greys that are stored under an RGB or a grey profile."""
    import imagecodecs

    space, channels = ("gray", 1) if profile[16:20] == b"GRAY" else ("rgb", 3)
    light = imagecodecs.cms_transform(
        np.dstack([greys.astype(np.float32)] * channels),
        profile,
        srgb_profile(is_grey=True, is_linear=True),
        colorspace=space,
        outcolorspace="gray",
        intent=imagecodecs.CMS.INTENT.RELATIVE_COLORIMETRIC,
    )
    return light.ravel().astype(np.float64)
