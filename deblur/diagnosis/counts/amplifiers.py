"""Where the bias steps, between parts of a sensor that are read by different amplifiers.

A step is straight, runs down at least half the frame, and is more abrupt than any blurred light.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from deblur.diagnosis.counts.background import Cuts
from deblur.diagnosis.observation import Observation

# Pixels on each side of a step, over which its height is measured. Among stars, few do better.
_SHORT, _REACH = 2, 8
_SLOPE = 7  # Reaches, over which the slope of the light is found and taken out.
_SURVEYED_LINES = 512
_SIGNIFICANCE = 6.0  # Deviations of the heights at all places.
_ABRUPT = 0.7  # The least share of its height that a step makes between two pixels.
_MOST_CUTS = 15  # Each way. More are the stripes of a sensor with an amplifier to each column.


def find_cuts(observation: Observation) -> Cuts:
    """The first row and the first column beyond each step."""
    raster = observation.raster
    rows, columns = raster.whole
    if min(raster.shape) < 8 * _REACH:
        return (), ()
    lines = _SURVEYED_LINES // min(len(raster.samples), 8)
    few_rows, few_columns = (axis[:: 1 + len(axis) // lines] for axis in raster.whole)
    found = []
    for window, across in (((rows, few_columns), 0), ((few_rows, columns), 1)):
        sample = observation.read(window)
        plan = sample.image.masked_fill(sample.unreliable, np.nan).nanmean(0).cpu().double()
        halves = plan.movedim(across, 1).chunk(2)
        each = [_significance(half, reach) for half in halves for reach in (_SHORT, _REACH)]
        found.append(_distinct(np.max(each, 0)))
    return found[0], found[1]


def _significance(lines: Tensor, reach: int) -> NDArray[np.float64]:
    """Of a step before each place on these lines; 0 if it is gradual."""
    means = lines.unfold(1, reach, 1).mean(2)
    heights, jumps = (
        each.nanmedian(0).values.nan_to_num().numpy()
        for each in (means[:, reach:] - means[:, :-reach], lines.diff())
    )
    jumps = (jumps - ndimage.median_filter(jumps, _SLOPE))[reach - 1 :][: len(heights)]
    heights = heights - ndimage.median_filter(heights, _SLOPE * reach + 1 - reach % 2)
    height_noise, jump_noise = (np.quantile(np.abs(x), 0.68) for x in (heights, jumps))
    ratios = jumps * np.sign(heights)
    # A bad column jumps by far more than the level on its two sides differs.
    is_step = (ratios > _ABRUPT * np.abs(heights) - jump_noise) & (
        ratios < 2 * np.abs(heights) + jump_noise
    )
    is_step &= np.abs(heights) == ndimage.maximum_filter1d(np.abs(heights), 2 * reach + 1)
    return np.pad(np.abs(heights) * is_step / (height_noise or np.inf), reach)


def _distinct(significance: NDArray[np.float64]) -> tuple[int, ...]:
    is_peak = significance == ndimage.maximum_filter1d(significance, 2 * _REACH + 1)
    places = np.flatnonzero(is_peak & (significance > _SIGNIFICANCE)).tolist()
    return tuple(places) if len(places) <= _MOST_CUTS else ()
