"""Colour fringes, left where a lens gives each colour another radius or shift.

If channel c has the kernel K꜀, and their mean Y has K, then I꜀ − Y holds (K꜀/K − 1)·Y beside the
scene's own colour. That filter is fitted by least squares at each frequency, and its output is
subtracted. All three channels then have the kernel K.
"""

import torch
from torch import Tensor

from deblur.diagnosis.observation import Observation
from deblur.feasibility import kernels
from deblur.feasibility.operators.fourier import (
    fast_length,
    frequency_radius,
    from_spectrum,
    power,
    to_spectrum,
)

_SIDE_PER_KERNEL, _PATCHES = 4, 7  # A patch's side, and how many are read each way.
_LONGEST = 65  # Pixels. Under a longer blur a lens's errors are lost.
_MOST_LEFT = 0.8  # The share of the power of the colour's edges that the filters may leave.


def find_fringes(observation: Observation, kernel: Tensor) -> Tensor | None:
    """``(3, S, S)`` filters of the channels' mean, on the CPU; None if there are no fringes."""
    size = (max(kernel.shape) | 1) + 8
    side = fast_length(_SIDE_PER_KERNEL * size)
    if not observation.levels.colour or size > _LONGEST or side > min(observation.raster.shape):
        return None
    windows = observation.raster.patches(side, _PATCHES)
    patches = torch.stack([observation.read(window).image for window in windows]).float()
    taper = torch.hann_window(side, device=patches.device)
    spectra = to_spectrum((patches - patches.mean((2, 3), keepdim=True)) * taper.outer(taper)).cpu()
    radius = frequency_radius((side, side), spectra.real)
    grey = spectra.mean(1, keepdim=True)
    colour = spectra - grey
    # A patch's own colour follows its brightness too, but alike at the frequencies blur spares.
    spared = radius * (radius < 0.8 / size)
    tint = (spared * colour * grey.conj()).real.sum((2, 3), keepdim=True)
    rest = colour - grey * tint / (spared * power(grey)).sum((2, 3), keepdim=True).clamp_min(1e-12)
    response = (rest * grey.conj()).sum(0) / power(grey).sum(0).clamp_min(1e-12)
    lags = torch.fft.fftshift(from_spectrum(response, (side, side)), (1, 2))
    window = (2 * torch.hann_window(size + 2, False, device="cpu")[1:-1]).clamp_max(1)
    filters = kernels.centred(lags, 3, size, size) * window.outer(window)
    filters -= filters.mean((1, 2), keepdim=True)  # So that even colours stay as they are.
    fringes = grey * to_spectrum(
        torch.fft.ifftshift(kernels.centred(filters, 3, side, side), (1, 2))
    )
    before, after = ((radius**2 * power(each)).sum() for each in (colour, colour - fringes))
    return filters if after < _MOST_LEFT * before else None
