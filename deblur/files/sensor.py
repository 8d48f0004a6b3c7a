"""A raw file's picture in its two encodings: linear light, and sRGB's curve over that.

It is read with the curve, under which noise is even and the priors were trained. The curve is known
exactly, so a blur is still undone in linear light. Only measurements need the samples without it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deblur.files.metadata.icc import srgb_profile
from deblur.files.page import Page
from deblur.formation.tone import SRGB

_WHITE = 2**16 - 1


def is_linear(page: Page) -> bool:
    """Whether its profile is the one that `without_curve` gives."""
    return page.icc_profile == srgb_profile(page.colour == "grey", is_linear=True)


def with_curve(page: Page, gain: float = 1.0) -> Page:
    """From samples in linear light, times `gain`."""
    page = _mapped(page, lambda light: SRGB.from_light(gain * light))
    return replace(page, icc_profile=srgb_profile(page.colour == "grey"))


def without_curve(page: Page) -> Page:
    """The inverse of `with_curve`."""
    page = _mapped(page, SRGB.to_light)
    return replace(page, icc_profile=srgb_profile(page.colour == "grey", is_linear=True))


def _mapped(page: Page, curve: Callable[[Tensor], Tensor]) -> Page:
    if page.pixels.dtype != np.uint16:
        values = curve(torch.from_numpy(page.pixels / page.full_scale)) * page.full_scale
        return replace(page, pixels=values.numpy())
    table = curve(torch.from_numpy(np.linspace(0, 1, _WHITE + 1))).numpy() * _WHITE
    return replace(page, pixels=table.round().astype(np.uint16)[page.pixels])
