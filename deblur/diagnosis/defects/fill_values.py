"""Values such as −9999 that stand for a missing sample, though the file does not say so."""

import torch

from deblur.formation.raster import Raster

_MOST_VALUES = 3  # At either end of the range.
_HIGHEST_NEGATIVE_FILL = -1.0  # Nearer zero, a negative sample is noise or ringing.
# A negative fill lies so many times further below zero than any sample, and is further from the
# lowest than so many steps between neighbours. A positive one is so many times any sample.
_FAR_BELOW, _NOISES, _FAR_ABOVE = 10.0, 20.0, 1e4
_SURVEYED = 20_000


def find_fill_values(raster: Raster) -> tuple[float, ...]:
    """In the samples' own units. No blurred light lies so far from all the rest."""
    if raster.is_integer and not raster.is_signed:
        return ()
    survey = raster.read(raster.survey(_SURVEYED)).cpu().double() * raster.full_scale
    steps = survey.diff().abs()
    usual = float(survey.abs().median())
    ends = [torch.aminmax(raster.read(band)) for band in raster.bands()]
    least, peak = (
        f(float(end[n]) for end in ends) * raster.full_scale for n, f in enumerate((min, max))
    )
    fills: list[float] = []
    if least <= _HIGHEST_NEGATIVE_FILL and steps.numel():
        lowest, noise = _distinct(raster, -1), float(steps.median())
        for n in range(1, len(lowest)):
            fill, rest = lowest[n - 1], lowest[n]
            limit = min(_HIGHEST_NEGATIVE_FILL, _FAR_BELOW * rest, rest - _NOISES * noise)
            fills = lowest[:n] if fill <= limit else fills
    if peak > _FAR_ABOVE * usual > 0:
        highest = _distinct(raster, 1)
        gaps = [n for n in range(1, len(highest)) if highest[n - 1] > _FAR_ABOVE * highest[n] > 0]
        fills += highest[: max(gaps, default=0)]
    return tuple(fills)


def _distinct(raster: Raster, sign: int) -> list[float]:
    """The few most extreme values of that sign, the furthest first."""
    found: set[float] = set()
    for band in raster.bands():
        values = sign * raster.read(band)
        for _ in range(_MOST_VALUES + 1):
            if not (top := values.max()).isfinite():
                break
            value = sign * float(top) * raster.full_scale
            found.add(round(value) if raster.is_integer else value)
            values.masked_fill_(values == top, -torch.inf)
    return sorted(found, reverse=sign > 0)[: _MOST_VALUES + 1]
