"""Keep a picture's colours where its format cannot hold their description."""

from dataclasses import replace

import numpy as np
import torch

from deblur.files import sensor
from deblur.files.gain_map import GainMap
from deblur.files.metadata import icc, xmp
from deblur.files.page import Page, Samples
from deblur.files.tone_curves import HLG, PQ, light_by_code
from deblur.formation.tone import SRGB

_KNEE = 0.5  # Of paper's white. Above it, HDR's light is compressed towards the screen's white.
_HLG_GAMMA = 1.2  # From the scene's light to that of a screen of 1000 nits, by ITU-R BT.2100.
_GAIN_OFFSET = 1 / 64  # Ultra HDR's usual one, which keeps black's gain finite.


def is_hdr(page: Page) -> bool:
    """Whether its samples are under PQ or HLG."""
    return page.cicp is not None and page.cicp[1] in (PQ, HLG)


def with_profile_for_cicp(page: Page) -> Page:
    """A profile that says the same. It is left as it is if its codes are unknown."""
    assert page.cicp is not None
    primaries, light = icc.PRIMARIES.get(page.cicp[0]), light_by_code(page.cicp[1], icc.KNOTS)
    if page.icc_profile:
        return replace(page, cicp=None)
    if primaries is None or page.colour not in ("grey", "rgb"):
        return page
    return replace(
        page, cicp=None, icc_profile=icc.profile_of(page.colour == "grey", primaries, light)
    )


def tone_mapped(page: Page) -> Page:
    """HDR for an ordinary screen, with the gain map that brings it back."""
    light = hdr_light(page)
    peak = light.max(2, keepdims=True).clip(_KNEE)
    excess = peak - _KNEE
    gain = peak / (_KNEE + excess / (1 + excess / (1 - _KNEE)))
    shown = light / gain
    stops = np.log2((peak + _GAIN_OFFSET) / (peak / gain + _GAIN_OFFSET))[..., 0]
    most = max(float(stops.max()), 0.01)
    gain_map = GainMap((255 / most * stops).round().astype(np.uint8), xmp.of_gain_map(most))
    profile = icc.profile_of(page.colour == "grey", primaries_of(page))
    page = _stored(page, SRGB.from_light(torch.from_numpy(shown)).numpy())
    return replace(page, cicp=None, icc_profile=profile, gain_map=gain_map)


def hdr_light(page: Page) -> Samples:
    """Under its code, with paper's white at 1."""
    assert page.cicp is not None
    curve = light_by_code(page.cicp[1], icc.KNOTS)
    light = np.interp(page.pixels / page.full_scale, icc.KNOTS, curve).astype(np.float32)
    if page.cicp[1] == HLG:
        light *= light.mean(2, keepdims=True) ** (_HLG_GAMMA - 1)
    return light


def primaries_of(page: Page) -> icc.Primaries:
    """By its code."""
    return icc.PRIMARIES.get(page.cicp[0] if page.cicp else 1, icc.SRGB_PRIMARIES)


def converted(page: Page, profile: bytes) -> Page:
    """To RGB under that profile, from its own. Raises `RuntimeError` if that is unusable."""
    assert page.icc_profile is not None
    values = icc.transformed(page.pixels / np.float32(page.full_scale), page.icc_profile, profile)
    return replace(_stored(page, values), colour="rgb", icc_profile=profile)


def as_camera_would(page: Page) -> Page:
    """A raw file's picture in 8 bits: as bright as its camera's, and in Display P3 if wide."""
    own, is_linear = page.hints.get("exposure", 1.0), sensor.is_linear(page)
    exposure = page.hints.get("camera_exposure", own)
    if is_linear or exposure != own:
        values = page.pixels / np.float32(page.full_scale)
        floats = replace(page, pixels=values, hints=page.hints | {"white": 1})
        bright = sensor.with_curve(floats if is_linear else sensor.without_curve(floats), exposure)
        page = replace(_stored(page, bright.pixels), icc_profile=bright.icc_profile)
    return (
        converted(page, icc.profile_of(False, icc.DISPLAY_P3)) if page.hints.get("wide") else page
    )


def _stored(page: Page, values: Samples) -> Page:
    """With these, of full scale 1, in its own sample type."""
    values, kind = values * np.float32(page.full_scale), page.pixels.dtype
    values = values if kind.kind == "f" else values.round().clip(0, page.full_scale)
    return replace(page, pixels=values.astype(kind))
