"""Bring a frame to another's exposure and white balance, by each channel's mean and deviation."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from deblur.burst.frames import Frame, reduction_to
from deblur.diagnosis.blind.support import resized
from deblur.feasibility.operators.fourier import apply_filter, transfer_function
from deblur.formation.neighbourhoods import box_mean, dilated
from deblur.formation.tone import Curve

_SIDE, _SMOOTHING = 192, 11  # Pixels: of the pictures, and of the squares whose means are compared.
_WHITE = 0.97  # Of a frame's greatest value. JPEG ripples round the true level.
_OUTLIER, _LEEWAY = 3.0, 0.1  # In median errors; and as a share of a value's height above the mean.
_BLANK = 0.9  # The share of a frame that is white, if its scene is.
_BRACKET = 1.3  # A ratio of light from which a tone curve's toe matters.
_WORTH_A_LINE = 0.7  # A gain and an offset must leave so little of the error, as blur biases them.
_DARKER = 1.15  # A frame counts as clipped where another's white is so many times as bright.


def exposed_like(frame: Frame, other: Frame, kernel: Tensor, curve: Curve | None) -> Frame:
    """Blur lowers the deviation, so `other` is put under the frame's `kernel`."""
    own, wanted = _pairs(frame, other, kernel, curve)
    return frame.relit(*_line(own, wanted, math.inf)[:2]) if own.shape[1] > 1 else frame


def bracketed_like(frame: Frame, other: Frame) -> Frame:
    """With no kernel, and first with a gain in linear light, if the exposures differ much."""
    own, wanted = _pairs(frame, other)
    if own.shape[1] < 2:
        return frame
    light, curve = (
        Curve(table=frame.raster.tone_table).to_light(own),
        Curve(table=other.raster.tone_table),
    )
    exposure = float(curve.to_light(wanted).sum() / light.sum())
    gain, offset, error = _line(own, wanted)
    if (
        frame.raster.has_tone_curve
        and 0 < exposure < torch.inf
        and max(exposure, 1 / exposure) > _BRACKET
    ):
        *line, lit_error = _line(curve.from_light(exposure * light), wanted)
        if error > _WORTH_A_LINE * lit_error:
            return replace(frame, exposure=exposure, curve=curve).relit(*line[:2])
    return frame.relit(gain, offset)


def white_of(frame: Frame) -> Tensor:
    """Its greatest value at the reference's exposure, in each channel."""
    return frame.exposed(torch.full_like(frame.gain, frame.raster.extremes[1]))


def with_clipping(frames: list[Frame]) -> list[Frame]:
    """Frames of one exposure clip alike, and a blur spreads a lamp, so those keep their whites."""
    top = max(frame.raster.extremes[1] for frame in frames)
    white = frames[0].gain.new_full(frames[0].gain.shape, top)
    whites = [float(frame.exposed(white).mean()) for frame in frames]
    return [
        replace(frame, white=_WHITE * top) if _DARKER * own < max(whites) else frame
        for frame, own in zip(frames, whites, strict=True)
    ]


def _pairs(
    frame: Frame, other: Frame, kernel: Tensor | None = None, curve: Curve | None = None
) -> tuple[Tensor, Tensor]:
    """``(C, N)`` local means of each, where both are known and neither is clipped."""
    reduction = reduction_to(_SIDE, other.raster.shape)
    (own, is_used), (wanted, is_known) = (
        each.read(other.raster.whole, reduction) for each in (frame, other)
    )
    if kernel is not None:
        wanted, is_known = _blurred(wanted, is_known, resized(kernel, 1 / reduction), curve)
    is_used = is_used & is_known
    tops = [
        dilated(image / white_of(each).to(image), 1).amax(0) > _WHITE
        for image, each in ((own, frame), (wanted, other))
    ]
    if min(each.float().mean() for each in tops) < _BLANK:  # Or both are of white paper.
        is_used = is_used & ~tops[0] & ~tops[1]
    weight = box_mean(is_used.to(own), _SMOOTHING)[is_used]
    x, y = (box_mean(each * is_used, _SMOOTHING)[:, is_used] / weight for each in (own, wanted))
    return x.cpu(), y.cpu()


def _blurred(
    image: Tensor, is_known: Tensor, kernel: Tensor, curve: Curve | None
) -> tuple[Tensor, Tensor]:
    light, room = image if curve is None else curve.to_light(image), len(kernel)
    wide = pad(torch.cat([light, is_known[None]]), (0, room) * 2)
    blurred = apply_filter(wide, transfer_function(kernel.to(wide), wide.shape[1:]))
    light, known = blurred[:-1, :-room, :-room], blurred[-1, :-room, :-room]
    return light if curve is None else curve.from_light(light), known > 0.995


def _line(x: Tensor, y: Tensor, worth: float = _WORTH_A_LINE) -> tuple[Tensor, Tensor, Tensor]:
    """A gain and an offset for each channel, without what moved; and the error that they leave."""
    across, heights = (each - each.median(1, keepdim=True).values for each in (x, y))
    gain = _weighted_median((heights / across).nan_to_num(1), across.abs().minimum(heights.abs()))
    offset = (y - gain * x).median(1, keepdim=True).values
    for _ in range(2):
        errors = (y - gain * x - offset).abs().amax(0)
        # Where nearly all is empty sky, the few things that show the gain must not be dropped.
        is_kept = errors <= _OUTLIER * errors.median() + _LEEWAY * heights.abs().amax(0)
        wanted, own = (each[:, is_kept].std(1, correction=0, keepdim=True) for each in (y, x))
        gain = (wanted + 1e-6) / (own + 1e-6)
        offset = (y - gain * x)[:, is_kept].mean(1, keepdim=True)
    error, plain = ((y - each)[:, is_kept].abs().mean() for each in (gain * x + offset, x))
    if error > worth * plain:
        gain, offset, error = torch.ones_like(gain), torch.zeros_like(offset), plain
    return gain[..., None].float(), offset[..., None].float(), error


def _weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    values, order = values.sort(1)
    totals = weights.gather(1, order).cumsum(1)
    return values.gather(1, torch.searchsorted(totals, totals[:, -1:] / 2))
