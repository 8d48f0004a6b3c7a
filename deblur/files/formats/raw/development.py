"""From a sensor's samples to linear light: its levels, the camera's white balance, a demosaic."""

import io
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from PIL import Image
from scipy import ndimage

from deblur.files.formats.raw.dng import Dng
from deblur.files.metadata import icc
from deblur.files.page import Samples
from deblur.formation.tone import SRGB

# A sensor may saturate below its stated white level. That shows as a pile of samples at the top.
_LEAST_SATURATION = 0.75  # Of the stated range. A lower pile is taken for a part of the scene.
_PILE_WIDTH = 0.01  # Of the stated range. It must cover the spread between pixels.
_PILE_RATIO = 4  # Its count over that of the levels just below.
_STUCK_PIXELS = 16  # So many may lie above it.
_PEDESTAL = 0.03  # Of the range: the room below black, through LibRaw's unsigned arithmetic.
_SHADOW_SIDE = 9  # Pixels over which noise about black is averaged.
_NOISE_PEAK = 10  # Over its mean part below black: four deviations, where there is no light.
_TO_SRGB = np.linalg.solve(icc.to_xyz(icc.SRGB_PRIMARIES), icc.to_xyz(icc.BT2020)).astype("f4")
# A colour is outside sRGB if a channel is below 0 by this share of the brightest, and that is so
# far above the noise of shadows. A picture is wide if this share of it is so.
_OUTSIDE, _LIT, _WIDE_SHARE = 0.03, 0.03, 0.001
_SURVEYED_SIDE = 256
_BLANK, _MOST_BRIGHTENING = 0.004, 64.0  # A preview's light that shows nothing; and a gain.


def developed(raw: Any, dng: Dng) -> Samples:
    """In BT.2020's colours, or in grey, on the scale of the stated white. Noise goes below 0.

    All channels are clipped where the first one is, or highlights would turn magenta.
    """
    import rawpy

    blacks = np.array(raw.black_level_per_channel)
    black = int(blacks[: raw.num_colors].min())
    if (stated := raw.white_level - black) <= 0:
        raise ValueError("its white level is not above its black level")
    samples = np.atleast_3d(raw.raw_image_visible)
    span = _saturation(samples, black, stated) or stated
    is_mosaic = samples.shape[2] == 1 and raw.num_colors > 1
    colours = raw.raw_colors_visible[..., None] if is_mosaic else np.arange(samples.shape[2])
    dng.shade(samples, np.broadcast_to(colours, samples.shape), blacks, black + span)
    is_shot = raw.camera_whitebalance[0] > 0  # With no balance, LibRaw would guess one.
    balance = np.array(raw.camera_whitebalance if is_shot else raw.daylight_whitebalance)
    balance = np.where(balance > 0, balance, balance[1] or 1) if raw.num_colors > 1 else np.ones(4)
    balance /= balance.min()
    pedestal = min(black, int(_PEDESTAL * span))
    lowered = (blacks - pedestal / balance).round().astype(int).clip(0).tolist()
    light = raw.postprocess(
        use_camera_wb=is_shot,
        no_auto_bright=True,
        adjust_maximum_thr=0,
        user_sat=span + pedestal,  # LibRaw counts it from black.
        output_color=rawpy.ColorSpace.Rec2020,
        gamma=(1, 1),
        output_bps=16,
        user_flip=0,
        **({"user_black": 0, "user_cblack": lowered} if pedestal else {}),
    ).astype(np.float32)
    light *= (span + pedestal) / stated / 65535
    light -= pedestal / stated
    return np.asarray(light)


def in_fitting_colours(light: Samples) -> tuple[Samples, bool]:
    """In sRGB's, which every program shows rightly, unless it is too wide; and whether it is."""
    if light.shape[2] == 3:
        small = _small(light) @ _TO_SRGB.T
        is_outside = (-small.min(2) > _OUTSIDE * small.max(2)) & (small.max(2) > _LIT)
        if is_outside.mean() > _WIDE_SHARE:
            return light, True
        light = light @ _TO_SRGB.T
    return light, False


def make_positive(light: Samples) -> None:
    """Noise that reaches below black is averaged, since clipping it would brighten shadows."""
    is_lit = ndimage.uniform_filter(light.mean(2), 3) > _LIT
    for plane in np.moveaxis(light, 2, 0):
        plane[is_lit & (plane < 0)] = 0  # That is no noise, but a colour outside the primaries.
        if plane.min() < 0:
            below = -ndimage.uniform_filter(plane.clip(max=0), _SHADOW_SIDE)
            noise = np.minimum(plane, _NOISE_PEAK * below)  # What stands above it stays sharp.
            plane += ndimage.uniform_filter(noise, _SHADOW_SIDE).clip(0) - noise


def cameras_exposure(raw: Any, light: Samples) -> float | None:
    """The gain that gives its middle tones the light of its preview's, if it has one."""
    import rawpy

    with suppress(rawpy.LibRawError, OSError, ValueError, Image.DecompressionBombError):
        preview = raw.extract_thumb().data
        picture = (
            Image.open(io.BytesIO(preview))
            if isinstance(preview, bytes)
            else Image.fromarray(preview)
        )
        picture.thumbnail((_SURVEYED_SIDE,) * 2)
        shown = SRGB.to_light(torch.from_numpy(np.asarray(picture.convert("RGB")) / 255)).numpy()
        # Some previews have black bars, which an upper quantile hardly notices.
        wanted, own = (float(np.quantile(each.mean(2), 0.6)) for each in (shown, _small(light)))
        if wanted > _BLANK and own > 0:
            return min(wanted / own, _MOST_BRIGHTENING)
    return None


def _small(light: Samples) -> Samples:
    step = max(8, max(light.shape) // _SURVEYED_SIDE)
    planes = torch.from_numpy(light).permute(2, 0, 1)
    return torch.nn.functional.avg_pool2d(planes, step, ceil_mode=True).permute(1, 2, 0).numpy()


def _saturation(samples: Samples, black: int, stated: int) -> int | None:
    """Above black; None unless the samples pile up below the stated white level."""
    bright = samples[samples >= min(65535, black + int(_LEAST_SATURATION * stated))]
    if len(bright) <= _STUCK_PIXELS:
        return None
    top = int(np.partition(bright, -_STUCK_PIXELS)[-_STUCK_PIXELS])
    width = _PILE_WIDTH * stated
    pile = bright[bright > top - width]
    below = int(np.count_nonzero(samples > top - 2 * width)) - len(pile)
    level = int(np.quantile(pile, 0.02)) - black
    return level if level < stated and len(pile) > _PILE_RATIO * max(below, _STUCK_PIXELS) else None
