"""The tone curve that a file states: by a code of ITU-T H.273, an ICC profile, or PNG's gamma.

The codes' formulas were checked against libavif's.
"""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur.files import sensor
from deblur.files.metadata import icc
from deblur.files.page import Page
from deblur.formation.tone import SRGB

Values = NDArray[np.float64]

PQ, HLG = 16, 18
_STORED = np.linspace(0, 1, 4096)
_SAME = 1.5e-3  # Of white. Profiles of sRGB round its constants in many ways.
# A power law is flat at black, where noise would then count for nothing and have no inverse.
_LEAST_SLOPE = 1 / 256
_CICP_TAG = re.compile(rb"cicp\0{4}.(.)", re.DOTALL)  # Little CMS does not apply it.
_PAPER_WHITE_NITS, _HLG_PAPER_WHITE = 203, 0.75


def tone_table(page: Page) -> Tensor | None:
    """The `table` of a `Curve`; None for sRGB, and for a file that states no usable curve.

    A dark or grey raw file gets a table too, or the diagnosis would take it for a measurement.
    """
    if page.is_raw and not sensor.is_linear(page):
        exposure, is_dark = page.hints["exposure"], page.pixels.max() < page.full_scale / 2
        if exposure > 1 or page.colour == "grey" or is_dark:
            return sensor.to_light(torch.from_numpy(_STORED), exposure).mul(exposure)
    light = _CODES[page.cicp[1]](_STORED) if page.cicp and page.cicp[1] in _CODES else None
    if light is None and page.icc_profile and page.colour in ("grey", "rgb"):
        with suppress(RuntimeError):  # The profile is damaged.
            light = _of_profile(page.icc_profile)
    if light is None and (gamma := page.hints.get("gamma")):
        light = _STORED ** (1 / gamma)
    if light is None or not (np.isfinite(light).all() and light[-1] > light[0]):
        return None
    rises = np.maximum(np.diff(light), _LEAST_SLOPE * _STORED[1])
    table = torch.from_numpy(np.concatenate(([0], rises.cumsum())))
    is_srgb = torch.allclose(table, SRGB.to_light(torch.from_numpy(_STORED)), 0, _SAME)
    return None if is_srgb else table


def light_by_code(code: int, stored: Values) -> Values:
    """Under sRGB's curve, if the code is of no other."""
    return _CODES.get(code, _CODES[13])(stored)


def _pq(stored: Values) -> Values:
    """SMPTE ST 2084."""
    root = stored ** (32 / 2523)
    share = np.maximum(root - 107 / 128, 0) / (2413 / 128 - 2392 / 128 * root)
    return np.asarray(10_000 / _PAPER_WHITE_NITS * share ** (8192 / 1305))


def _hlg(stored: Values) -> Values:
    """ITU-R BT.2100. It gives the light of the scene, which is what the lens blurred."""
    bright = (np.exp((stored - 0.55991073) / 0.17883277) + 0.28466892) / 12
    light = np.where(stored <= 0.5, stored**2 / 3, bright)
    return np.asarray(light / np.interp(_HLG_PAPER_WHITE, stored, light))


def _video(offset: float, slope: float, knee: float) -> Callable[[Values], Values]:
    """A power of 1/0.45, with a straight part below the light `knee`."""
    return lambda v: np.where(
        v < slope * knee, v / slope, ((v + offset) / (1 + offset)) ** (20 / 9)
    )


_CODES: dict[int, Callable[[Values], Values]] = {
    **dict.fromkeys((1, 6, 11, 12, 14, 15), _video(0.0992968, 4.5, 0.0180540)),
    4: lambda v: v**2.2,
    5: lambda v: v**2.8,
    7: _video(0.1115722, 4.0, 0.0228216),
    8: lambda v: v,
    9: lambda v: 10 ** (2 * (v - 1)),
    10: lambda v: 10 ** (2.5 * (v - 1)),
    13: lambda v: SRGB.to_light(torch.from_numpy(v)).numpy(),
    PQ: _pq,
    17: lambda v: v**2.6,
    HLG: _hlg,
}


def _of_profile(profile: bytes) -> Values:
    """From its H.273 code if it has one, as HDR profiles do."""
    tag = _CICP_TAG.search(profile)
    curve = _CODES.get(ord(tag[1])) if tag else None
    return curve(_STORED) if curve else icc.luminance(profile, _STORED)
