"""The cepstrum of a picture under a straight motion has a trough at its vector (Cannon, 1976)."""

import torch
from torch import Tensor

from deblur.diagnosis.periodogram import Periodogram
from deblur.feasibility.operators.fourier import from_spectrum

SHORTEST = 3
"""Pixels; shorter lags are the scene's own."""


def troughs(patches: Tensor, noise: float) -> Tensor:
    """The negative part for ``(N, H, W)`` patches, with lag zero at the middle; on the CPU.

    It is smoothed, and weighted by the root of the lag, since a longer line's trough is shallower.
    """
    spectrum, shape = Periodogram(patches), patches.shape[1:]
    logs = (spectrum.each + 2 * noise**2 + 1e-8).log() * torch.exp(-8 * spectrum.radius.square())
    cepstra = torch.fft.fftshift(from_spectrum(logs, shape), (1, 2))
    down, along = (torch.arange(side, device="cpu").float() - side // 2 for side in shape)
    length = torch.hypot(down[:, None], along)
    found: Tensor = cepstra * (length > SHORTEST) * length.sqrt()
    return found.clamp_max(0)
