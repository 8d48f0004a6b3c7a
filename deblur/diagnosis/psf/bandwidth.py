"""The bandwidth of a blurred image, and the downsampling factor that it allows."""

import math

import numpy as np
import torch
from torch import Tensor

from deblur.feasibility.operators.fourier import frequency_radius
from deblur.formation.noise import Noise, response_of, signal_share

_MOST_REDUCTION, _SMALLEST_IMAGE = 16, 96
_LOST_SHARE = 0.1  # Of the squared Wiener gain S/(S + N), summed over frequency.
# The rest must lie below `_KEPT_BANDS`, in cycles per reduced pixel, at these image sizes. That
# leaves room for a prior to sharpen edges; large images need less, as their lenses limit them.
_PIXELS, _KEPT_BANDS = (5e5, 5e6), (0.17, 0.27)


def choose_reduction(kernel: Tensor, noise: Noise, shape: tuple[int, int]) -> int:
    """The largest whole factor that keeps what stands above `noise`."""
    response, canvas = response_of(kernel)
    radius, order = frequency_radius(canvas, response).flatten().sort()
    cumulative = signal_share(noise, response, canvas).flatten()[order].square().cumsum(0)
    band = float(radius[torch.searchsorted(cumulative, (1 - _LOST_SHARE) * cumulative[-1])])
    kept = np.interp(math.prod(shape), _PIXELS, _KEPT_BANDS)
    return max(1, min(most_reduction(shape), math.floor(kept / max(band, 1e-3))))


def most_reduction(shape: tuple[int, int]) -> int:
    """The greatest that leaves a picture to work on."""
    return min(_MOST_REDUCTION, min(shape) // _SMALLEST_IMAGE)
