"""The averaged periodogram of image patches, and a kernel's MTF² under the same window."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur.feasibility.operators.fourier import fast_length, frequencies, plane_shape, power
from deblur.formation.noise import RINGS

_LOWEST_CYCLES = 2.0  # Cycles per patch; below this, the patch's trend leaks in.


class Periodogram:
    """Mean |FFT(w·(x − x̄))|² over ``(N, H, W)`` patches x, for a Hann window w; on the CPU.

    White noise of deviation σ has a `power` of σ². `each` holds the single periodograms, and
    `radius` is in cycles per pixel.
    """

    def __init__(self, patches: Tensor) -> None:
        tapers = [_taper(length, patches) for length in plane_shape(patches)]
        centred = patches - patches.mean((-2, -1), keepdim=True)
        self.each = power(torch.fft.rfft2(centred * torch.outer(*tapers))).cpu()
        self.power = self.each.mean(0)
        rows, columns = frequencies(patches[0].cpu())
        self.radius, self.angle = torch.hypot(rows, columns), torch.atan2(rows, columns)
        self._taper_lags = [
            torch.fft.irfft(power(torch.fft.rfft(taper.cpu(), 2 * len(taper)))) for taper in tapers
        ]

    def rings(self) -> list[NDArray[np.int_]]:
        """The flat indices of the frequencies nearest each of `RINGS`, but for the lowest."""
        radius = self.radius.flatten()
        nearest = (2 * (radius / RINGS[0]).log2()).round()
        nearest[radius < _LOWEST_CYCLES / (min(map(len, self._taper_lags)) // 2)] = -1
        return [np.flatnonzero(nearest.numpy() == ring) for ring in range(len(RINGS))]

    def response(self, kernel: Tensor) -> Tensor:
        """|K|² with the window's spectral leakage: the FFT of their autocorrelations' product."""
        shape = [fast_length(2 * side) for side in kernel.shape]
        lags = torch.fft.irfft2(power(torch.fft.rfft2(kernel.to(self.power), s=shape)), s=shape)
        for dim, taper_lags in enumerate(self._taper_lags):
            length, half = len(taper_lags) // 2, shape[dim] // 2
            offsets = torch.arange(-half, half, device="cpu").roll(half)
            weighted = lags.movedim(dim, 0) * taper_lags[offsets.abs().clamp_max(length), None]
            folded = lags.new_zeros(length, weighted.shape[1])
            lags = folded.index_add(0, offsets % length, weighted).movedim(0, dim)
        response: Tensor = torch.fft.rfft2(lags).real.clamp_min(1e-7)
        return response


def _taper(length: int, like: Tensor) -> Tensor:
    """A Hann window of unit energy, with no zero at its ends."""
    window = torch.hann_window(length + 2, False, dtype=like.dtype, device=like.device)[1:-1]
    return window / window.square().sum().sqrt()
