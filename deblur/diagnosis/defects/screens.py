"""Patterns that were laid over a picture after its blur, and make it look sharp."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d

from deblur.diagnosis.periodogram import Periodogram

_CELL, _PATCH = 16, 64
_TREND = np.arange(-4, 5)  # The frequencies of a patch that are its shading, and no pattern.
# Combing is this much more power between neighbouring rows than between every second one, and than
# between neighbouring columns. Noise has a ratio of 1, and a scene less.
_COMBED_RATIO, _VISIBLE = 2.0, 0.015  # The second is a deviation at unit range.
_COMBED_SHARE = 0.05  # Of the cells; only what moved is combed.
_PEAK_RATIO = 10.0  # A screen's power in a typical patch, over the most at nearby frequencies.


def is_interlaced(grey: Tensor) -> bool:
    """Whether odd and even rows were exposed at different times."""
    steps = (grey[1:-1, 1:] - grey[:-2, 1:], grey[2:, 1:] - grey[:-2, 1:], grey[2:].diff(dim=1))
    rows, second_rows, columns = avg_pool2d(torch.stack(steps).square(), _CELL)
    is_combed = rows > _COMBED_RATIO * second_rows.maximum(columns) + _VISIBLE**2
    return bool(is_combed.float().mean() > _COMBED_SHARE)


def has_halftone(grey: Tensor) -> bool:
    """Whether most patches share two peaks of the spectrum that lie at a right angle."""
    if min(grey.shape) < 2 * _PATCH:
        return False
    patches = grey.unfold(0, _PATCH, _PATCH).unfold(1, _PATCH, _PATCH).flatten(0, 1)
    half = Periodogram(patches).each.median(0).values.numpy()
    whole = np.hstack((half, np.roll(half[::-1], 1, 0)[:, -2:0:-1]))
    # The harmonics of a coarser grid, such as a wall of windows, lie within each other's rings.
    ring = np.abs(np.hypot(*np.mgrid[-5:6, -5:6]) - 4) < 1
    ratio = whole / (ndimage.maximum_filter(whole, footprint=ring, mode="wrap") + _VISIBLE**2)
    # A quarter turn takes the frequency (u, v) to (v, −u).
    turned = np.roll(ndimage.maximum_filter(ratio, 3, mode="wrap").T[::-1], 1, 0)
    paired = np.minimum(ratio, turned)
    paired[np.ix_(_TREND, _TREND)] = 0
    return bool(paired.max() > _PEAK_RATIO)
