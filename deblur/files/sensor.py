"""A raw file's picture in its two encodings: linear light, and a tone curve over that.

It is read with the curve, under which noise is even and the priors were trained. The curve is known
exactly, so a blur is still undone in linear light. Only measurements need the samples without it.

The curve is sRGB's, after a gain: the page's "exposure". What that would push past white bends to
meet it instead, so no highlight is lost. The colours are BT.2020's if the page is "wide".
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deblur.files.metadata import icc
from deblur.files.page import Page
from deblur.formation.tone import SRGB

_WHITE = 2**16 - 1
_KNEE = 0.7  # Of white.


def is_linear(page: Page) -> bool:
    """Whether its profile is the one that `without_curve` gives."""
    return page.icc_profile == profile_for(page, is_linear=True)


def from_light(light: Tensor, exposure: float) -> Tensor:
    """The curve."""
    excess = (exposure * light - _KNEE).relu()
    return SRGB.from_light(exposure * light - excess + excess / (1 + _bend(exposure) * excess))


def to_light(values: Tensor, exposure: float) -> Tensor:
    """Its inverse. Above white it goes on straight, as nothing was bent there."""
    light = SRGB.to_light(values)
    excess = (light - _KNEE).clamp(0, 1 - _KNEE)
    return (light - excess + excess / (1 - _bend(exposure) * excess)) / exposure


def with_curve(page: Page, exposure: float) -> Page:
    """From samples in linear light."""
    page = _mapped(page, lambda light: from_light(light, exposure))
    return replace(page, icc_profile=profile_for(page), hints=page.hints | {"exposure": exposure})


def without_curve(page: Page) -> Page:
    """The inverse of `with_curve`."""
    page = _mapped(page, lambda values: to_light(values, page.hints["exposure"]))
    return replace(page, icc_profile=profile_for(page, is_linear=True))


def _bend(exposure: float) -> float:
    return 1 / (1 - _KNEE) - 1 / (exposure - _KNEE) if exposure > 1 else 0


def profile_for(page: Page, is_linear: bool = False) -> bytes:
    """That of its samples, with the curve or without."""
    if page.hints.get("wide"):
        return icc.profile_of(False, icc.BT2020, icc.KNOTS if is_linear else None)
    return icc.srgb_profile(page.colour == "grey", is_linear)


def _mapped(page: Page, curve: Callable[[Tensor], Tensor]) -> Page:
    if page.pixels.dtype != np.uint16:
        values = curve(torch.from_numpy(page.pixels / page.full_scale)) * page.full_scale
        return replace(page, pixels=values.numpy())
    table = curve(torch.from_numpy(np.linspace(0, 1, _WHITE + 1))).numpy() * _WHITE
    return replace(page, pixels=table.round().clip(0, _WHITE).astype(np.uint16)[page.pixels])
