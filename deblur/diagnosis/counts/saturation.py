"""Saturation at any bit depth: many samples at the very top, where noise would leave few."""

import math

from deblur.diagnosis.tone.clipping import Clipping
from deblur.diagnosis.tone.levels import Levels
from deblur.formation.raster import Raster

_LEAST_PLATEAU = 5  # A symmetric star with no noise has up to four equal samples at its peak.
_LEAST_BITS = 8
_DEVIATIONS = 2.0  # Of photon noise below the top, where an unclipped histogram has more samples.
_ROUNDING = 1e-6


def find_saturation(raster: Raster, levels: Levels) -> tuple[Clipping, int]:
    """For `levels` that turn samples into photons. Also returns how many samples are saturated."""
    top = float(levels.normalised(levels.peak).max())
    if top < _DEVIATIONS**2 or levels.is_constant:
        return Clipping.none(), 0
    at_top = below = 0
    for band in raster.bands():
        photons = levels.normalised(raster.read(band))
        near = photons[photons > top - _DEVIATIONS * math.sqrt(top)] / top
        at_top += int(((near - 1).abs() <= _ROUNDING).sum())
        below += int((near < 1 - _ROUNDING).sum())
    bits = math.log2(1 + max(0, round(float(levels.peak.max()) * raster.full_scale, 2)))
    is_full_scale = bits >= _LEAST_BITS and bits.is_integer()
    if not (is_full_scale or (at_top >= _LEAST_PLATEAU and at_top > below)):
        return Clipping.none(), 0
    none = Clipping.none()
    return Clipping(none.black, none.white.clamp_max(top * (1 - _ROUNDING))), at_top
