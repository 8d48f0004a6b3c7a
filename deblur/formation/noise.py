"""The power spectrum of the residual b − Ax: noise, plus the effect of kernel error.

It is N(f) = σ(f)² + c·ε²·S(f)·E(f), for the noise σ, a weight c, the `kernel_error` ε, the
`scene_power` S(f) = (f/0.1)^−2.5, and the `kernel_error_spectrum` E.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from deblur.feasibility.operators.fourier import (
    fast_length,
    frequency_radius,
    from_spectrum,
    power,
    radius_over,
    to_spectrum,
    transfer_function,
)

RINGS = tuple(0.64 * 2 ** (n / 2) for n in range(-12, 1))
"""The frequencies, in cycles per pixel, at which a noise's spectrum is given."""

_SCENE_SLOPE, _SCENE_FREQUENCY = -2.5, 0.1
_TYPICAL_SCENE = 0.01  # The power at that frequency of a photograph of unit range.
_COLOUR_POWER = 0.1  # That of a scene's colour, over that of its luminance.
_KERNEL_ERROR_WEIGHT = 6.0  # c. The error gathers at edges, so harms more than stationary noise.
_WHITE_RATIO = 1.2  # The largest deviation over the smallest, in noise that counts as white.
_FLOOR_PER_KERNEL_ERROR, _MOST_FLOOR = 1.2, 0.008  # The second is a deviation at unit range.
# A wider range would weight the data better, but slow the conjugate gradients on unknown pixels.
_LEAST_POWER, _MOST_POWER = 0.1, 1e4


@dataclass(frozen=True, eq=False)
class ErrorSpectrum:
    """A `Noise` evaluated for one blur on one FFT grid. Each part broadcasts over the images.

    Attributes
    ----------
    level
        The deviation near the frequencies at which a typical scene's SNR is 1.
    spectrum
        Power over the level's square: one half spectrum, or luminance's and colour's, stacked.
        None if the error is white.
    kernel_error_share, colour_ratio
        At those frequencies, the kernel's share of the power, and colour's deviation over
        luminance's.
    bandwidth
        The share of all frequencies at which a typical scene stands above the error.
    """

    level: Tensor
    spectrum: Tensor | None
    kernel_error_share: Tensor
    colour_ratio: Tensor
    bandwidth: Tensor


@dataclass(frozen=True, eq=False)
class Noise:
    """Gaussian noise by frequency.

    Attributes
    ----------
    deviation
        ``(1 or 2, N, len(RINGS))``: that of white noise with the same power. One part serves all
        channels; two are for the channels' mean and for their differences. N counts images.
    kernel_error
        ``(N,)``: the kernel's relative error, times the scene's amplitude at 0.1 cycles per pixel.
    """

    deviation: Tensor
    kernel_error: Tensor

    @classmethod
    def white(cls, level: float | Tensor) -> Self:
        """The same at every frequency, with an exact kernel."""
        device = level.device if isinstance(level, Tensor) else "cpu"
        dtype = level.dtype if isinstance(level, Tensor) else torch.float64
        levels = torch.as_tensor(level, dtype=dtype, device=device).reshape(-1)
        # Not a view: along an expanded dimension, torch's median reads beyond the tensor.
        return cls(levels[None, :, None].repeat(1, 1, len(RINGS)), torch.zeros_like(levels))

    def scaled(self, factor: float | Tensor) -> Self:
        """For images that are multiplied by `factor`, which may be one number for each."""
        factors = torch.as_tensor(
            factor, dtype=self.kernel_error.dtype, device=self.kernel_error.device
        )
        return replace(
            self,
            deviation=self.deviation * factors.reshape(-1, 1),
            kernel_error=self.kernel_error * factors,
        )

    def reduced(self, factor: int) -> Self:
        """For an image that is `factor` times smaller each way, having lost its finest detail."""
        if factor == 1:
            return self
        deviation = self.at(self.deviation.new_tensor(RINGS) / factor) / factor
        return type(self)(deviation, self.kernel_error * amplitude_gain(factor))

    def at_least(self, deviation: float) -> Self:
        """With no ring below `deviation`."""
        return replace(self, deviation=self.deviation.clamp_min(deviation))

    @property
    def is_white(self) -> bool:
        """Whether it is about the same in every ring and part, as no camera's is."""
        return bool(self.deviation.max() < _WHITE_RATIO * self.deviation.min())

    def with_error_floor(self) -> Self:
        """With a floor in proportion to the kernel error, which persists where the MTF is low."""
        if self.is_white:
            return self
        floor = (_FLOOR_PER_KERNEL_ERROR * self.kernel_error).clamp_max(_MOST_FLOOR)
        return replace(self, deviation=self.deviation.maximum(floor[:, None]))

    def level_under(self, kernel: Tensor) -> Tensor:
        """`ErrorSpectrum.level` for a kernel, on no image in particular."""
        return self.under(*response_of(kernel)).level

    def at(self, radius: Tensor) -> Tensor:
        """The deviation at these frequencies, interpolated."""
        place = (2 * (radius / RINGS[0]).log2()).clamp(0, len(RINGS) - 1)
        below = place.long().clamp_max(len(RINGS) - 2)
        logs = self.deviation.to(radius).clamp_min(1e-15).log()
        return logs[..., below].lerp(logs[..., below + 1], place - below).exp()

    def with_kernel_error(self, kernel_error: float) -> Self:
        """A copy with this `kernel_error` for every image."""
        return replace(self, kernel_error=torch.full_like(self.kernel_error, kernel_error))

    def of_one_channel(self, is_jpeg: bool) -> Self:
        """The noise of a single channel of a colour image."""
        if len(self.deviation) == 1:
            return self
        luminance, colour = self.deviation.square()
        if is_jpeg:  # Its large error in colour is detail that was lost, and adds no power.
            colour = colour.minimum(luminance)
        return type(self)(
            ((luminance + 2 * colour) / 3).sqrt()[None], self.kernel_error / math.sqrt(3)
        )

    def powers(self, response: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        """N(f) for each part, and its kernel error term, under a blur whose MTF² is `response`."""
        radius, ones = frequency_radius(shape, response), [1] * len(shape)
        total = self.at(radius).square().unsqueeze(2)
        if not self.kernel_error.any():
            return total, torch.zeros_like(radius)
        misfit = _KERNEL_ERROR_WEIGHT * self.kernel_error.to(response).square().reshape(
            -1, 1, *ones
        )
        misfit = misfit * scene_power(radius) * kernel_error_spectrum(response, shape)
        shares = response.new_tensor([1, _COLOUR_POWER][: len(total)])
        return total + shares.reshape(-1, 1, 1, *ones) * misfit, misfit

    def under(self, response: Tensor, shape: Sequence[int]) -> ErrorSpectrum:
        """Evaluate the error on the half spectrum of a blur whose MTF² is `response`."""
        dims, radius = tuple(range(-len(shape), 0)), frequency_radius(shape, response)
        each_image = (-1, 1, *[1] * len(shape))
        signal = _TYPICAL_SCENE * response * scene_power(radius)
        first = self.deviation[0, :, :1]
        if not self.kernel_error.any() and (self.deviation == first).all():
            level = first.to(response).reshape(each_image)
            bandwidth = (signal / (signal + level.square())).mean(dims, keepdim=True)
            return ErrorSpectrum(
                level, None, torch.zeros_like(level), torch.ones_like(level), bandwidth
            )
        total, misfit = self.powers(response, shape)
        wiener_gain = signal / (signal + total[0])
        weight = wiener_gain * (1 - wiener_gain) + 1e-12
        weight = weight / weight.sum(dims, keepdim=True)
        powers = (weight * total.log()).sum(dims, keepdim=True).exp()
        return ErrorSpectrum(
            powers[0].sqrt(),
            (total / powers[0]).clamp(_LEAST_POWER, _MOST_POWER),
            (weight * misfit / total[0]).sum(dims, keepdim=True),
            (powers[-1] / powers[0]).sqrt(),
            wiener_gain.mean(dims, keepdim=True),
        )


def response_of(kernel: Tensor) -> tuple[Tensor, list[int]]:
    """A kernel's MTF² on a grid fine enough to resolve its zeros, and that grid's shape."""
    shape = [fast_length(max(64, 3 * side)) for side in kernel.shape]
    return power(transfer_function(kernel.float(), shape)), shape


def amplitude_gain(reduction: int) -> float:
    """What reducing an image does to its scene's amplitude at any one frequency."""
    return float(reduction ** (-_SCENE_SLOPE / 2 - 1))


def signal_share(noise: Noise, response: Tensor, shape: Sequence[int]) -> Tensor:
    """The Wiener gain S/(S + N) of a typical scene, under a blur whose MTF² is `response`."""
    signal = _TYPICAL_SCENE * response * scene_power(frequency_radius(shape, response))
    return signal / (signal + noise.powers(response, shape)[0][0])


def scene_power(radius: Tensor) -> Tensor:
    """How the power of a typical scene falls with frequency."""
    return (radius.clamp_min(RINGS[0] / 4) / _SCENE_FREQUENCY) ** _SCENE_SLOPE


def kernel_error_spectrum(response: Tensor, shape: Sequence[int]) -> Tensor:
    """E(f): the `filled_response` times (1 − MTF²)², since the kernel's sum is exact."""
    return filled_response(response, shape) * (1 - response).square()


def filled_response(response: Tensor, shape: Sequence[int]) -> Tensor:
    """The MTF² with its zeros filled, by a Gaussian lag window as wide as the kernel."""
    dims = tuple(range(-len(shape), 0))
    axes = [n * torch.fft.fftfreq(n, dtype=response.dtype, device=response.device) for n in shape]
    lags, squared = from_spectrum(response, shape), radius_over(axes).square()
    variance = (lags * squared).sum(dims, keepdim=True).clamp_min(1) / (2 * len(shape))
    taper = (-squared / (2 * variance)).clamp_min(math.log(1e-20)).exp()
    return to_spectrum(lags * taper, len(shape)).real.clamp_min(0)
