"""The range of intensities that each channel really uses."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap
from deblur.formation.raster import Raster
from deblur.formation.tone import Curve
from deblur.ground.errors import InputError

_SAMPLED_VALUES = 400_000
_OUTLIERS = 0.001
# Bright sources may cover this share of a field. They widen its range at most so many times, or
# until its noise is this share of that range.
_BRIGHT_SOURCES, _BEYOND_FIELD, _LEAST_GRAIN = 0.02, 3.0, 0.0019
_MAD_PER_SIGMA = 0.6745
_MOST_LEVELS = 4096  # With more distinct values than this, rounding is not what limits an image.
# Three channels are a colour photograph unless their ranges or noise levels differ by more than
# this. Sharing edges between channels gains a decibel, but lets the brightest disturb the dimmest.
_SPAN_RATIO, _NOISE_RATIO = 12.0, 4.0


@dataclass(frozen=True, eq=False)
class Levels:
    """Priors expect about [0, 1], and get ``(image − black) / span``. Tensors are ``(C, 1, 1)``.

    Attributes
    ----------
    span
        Shared by the channels of a colour photograph. It is 1 for a constant channel.
    least, peak
        The extreme samples.
    grain
        A first estimate of the noise's standard deviation.
    quantum
        The quantisation step, or 0.
    colour
        Whether the first three channels are one photograph's red, green and blue.
    tone_table
        As for the raster.
    usual
        The normalised range of all but a few samples.
    """

    black: Tensor
    span: Tensor
    least: Tensor
    peak: Tensor
    grain: Tensor
    quantum: float
    colour: bool
    tone_table: Tensor | None = None
    usual: tuple[float, float] = (0.0, 1.0)

    @classmethod
    def of(cls, raster: Raster, ignored: Bitmap) -> Self:
        """Measure an image, less its `ignored` pixels."""
        least, peak = _extremes(raster, ignored)
        window = raster.survey(max(1024, _SAMPLED_VALUES // len(raster.samples)))
        used = torch.from_numpy(~ignored.read(window))
        values = raster.read(window).cpu()[:, used] if used.any() else least[:, None]
        ordered = torch.from_numpy(np.sort(values.numpy()))  # Many times as fast as torch's sort.
        black, white = _quantiles(ordered, _OUTLIERS)
        # A few stars on an empty sky are the picture, not outliers.
        span = torch.where(white - black > 0.02 * (peak - least), white - black, peak - least)
        grain, quantum = _mad_noise(raster), _quantisation_step(raster, values)
        colour = _is_colour(span, grain, quantum)
        span = span.minimum(_field_span(ordered, grain.clamp_min(quantum / 2)))
        if colour:
            span[:3] = span[:3].max()
        columns = (
            each[:, None, None] for each in (black, span.where(span > 0, 1), least, peak, grain)
        )
        black, span, least, peak, grain = columns
        return cls(black, span, least, peak, grain, quantum, colour, raster.tone_table)

    @property
    def is_constant(self) -> bool:
        """Whether there is no picture at all."""
        return bool((self.peak == self.least).all())

    @property
    def is_eight_bit(self) -> bool:
        """Whether the samples were rounded to 256 levels, whatever their type is now."""
        return math.isclose(self.quantum, 1 / 255, rel_tol=0.01)

    @property
    def groups(self) -> list[slice]:
        """The channels that are restored together; constant ones are in no group."""
        varying = (self.peak > self.least).flatten().nonzero().flatten().tolist()
        return [slice(0, 3)] if self.colour else [slice(n, n + 1) for n in varying]

    def shared(self, black: float, span: float) -> Self:
        """With this black and span for all channels; `usual` keeps the range that they had."""
        low, high = (
            float(self.black.min()),
            float((self.black + self.span).minimum(self.peak).max()),
        )
        black_, span_ = (torch.full_like(self.black, value) for value in (black, span))
        return replace(
            self, black=black_, span=span_, usual=((low - black) / span, (high - black) / span)
        )

    def curve(self, channels: slice) -> Curve:
        """The tone curve of these channels' mean, once it is normalised."""
        black, span = (float(each[channels].mean()) for each in (self.black, self.span))
        return Curve(black, span, self.tone_table)

    def normalised(self, image: Tensor) -> Tensor:
        """`image` at about unit range."""
        return (image - self.black.to(image)).div_(self.span.to(image))


def _quantiles(ordered: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """Of each row, without this share at each end."""
    rank = int(share * ordered.shape[1])
    return ordered[:, rank].clone(), ordered[:, -1 - rank].clone()


def _field_span(ordered: Tensor, grain: Tensor) -> Tensor:
    """The most that the span may be, so that one bright star cannot make the noise seem nothing."""
    low, high = _quantiles(ordered, _BRIGHT_SOURCES)
    most = torch.maximum(_BEYOND_FIELD * (high - low), grain / _LEAST_GRAIN)
    return most.where(grain > 0, torch.inf)


def _is_colour(span: Tensor, grain: Tensor, quantum: float) -> bool:
    """Three like channels, perhaps with a constant fourth, as opaque pixels have."""
    if len(span) not in (3, 4) or span[3:].any() or not span.any():
        return False
    quietest = max(float(grain[:3].min()), quantum / 2)
    alike = span[:3].max() <= _SPAN_RATIO * span[:3].min()
    return bool(alike and grain[:3].max() <= _NOISE_RATIO * quietest)


def _extremes(raster: Raster, ignored: Bitmap) -> tuple[Tensor, Tensor]:
    """The least and the greatest sample of each channel; both 0 if all are ignored."""
    ends = []
    for window in raster.bands():
        band = raster.read(window).flatten(1)
        if not math.isfinite(band.max() - band.min()):
            raise InputError("the image's range is too wide for its type; divide it by a constant")
        if ignored:
            band = band[:, torch.from_numpy(~ignored.read(window)).flatten().to(band.device)]
        if band.numel():
            ends += [band.amin(1).cpu(), band.amax(1).cpu()]
    found = torch.stack(ends or [torch.zeros(len(raster.samples), device="cpu")])
    return found.amin(0), found.amax(0)


def _mad_noise(raster: Raster) -> Tensor:
    """median(|d|)/0.6745 over the finest diagonal Haar coefficients d.

    Donoho and Johnstone's MAD estimator, as scikit-image's `estimate_sigma` gives it.
    """
    height, width = raster.shape
    if min(height, width) < 2:
        return torch.zeros(len(raster.samples), device="cpu")
    step = 2 * math.ceil(math.sqrt(len(raster.samples) * height * width / _SAMPLED_VALUES) / 2) + 1
    corners = [
        raster.read((range(top, height - 1 + top, step), range(left, width - 1 + left, step)))
        for top, left in ((0, 0), (1, 1), (0, 1), (1, 0))
    ]
    detail = (corners[0] + corners[1] - corners[2] - corners[3]).abs().flatten(1).cpu() / 2
    flat = ((corners[0] == corners[1]) & (corners[2] == corners[3])).flatten(1).cpu()
    # Exactly flat areas are clipped or synthetic.
    median = detail.masked_fill(flat, torch.nan).nanmedian(1).values
    return median.nan_to_num() / _MAD_PER_SIGMA


def _quantisation_step(raster: Raster, values: Tensor) -> float:
    """From the values themselves, since 8-bit pictures also come as floats or in 16 bits."""
    distinct = torch.from_numpy(np.unique(values[0, :: 1 + values.shape[1] // 50_000].numpy()))
    least = 1 / raster.full_scale if raster.is_integer else 0.0
    if not 16 <= len(distinct) <= min(_MOST_LEVELS, values.shape[1] // 8):
        return least
    gaps = distinct.diff()
    return max(least, float(gaps.min())) if gaps.median() < 1.01 * gaps.min() else least
