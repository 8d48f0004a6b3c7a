"""The Fourier transforms behind every convolution."""

import torch
from torch import Tensor
from torch.nn.functional import pad

Shape = tuple[int, int]


def plane_shape(image: Tensor) -> Shape:
    """Height and width."""
    return image.shape[-2], image.shape[-1]


def fast_length(least: int) -> int:
    """The first multiple of 8 from `least` on that has no prime factor above 5."""
    length = least + -least % 8
    while pow(30, length.bit_length(), length):
        length += 8
    return length


def transfer_function(kernel: Tensor, shape: Shape) -> Tensor:
    """Half spectrum of circular convolution with `kernel`, whose centre is at ``size // 2``."""
    height, width = plane_shape(kernel)
    padded = pad(kernel, (0, shape[1] - width, 0, shape[0] - height))
    spectrum: Tensor = torch.fft.rfft2(padded.roll((-(height // 2), -(width // 2)), (-2, -1)))
    return spectrum


def apply_filter(image: Tensor, response: Tensor) -> Tensor:
    """Multiply the half spectrum of `image` by `response`."""
    filtered: Tensor = torch.fft.irfft2(torch.fft.rfft2(image) * response, s=plane_shape(image))
    if filtered.requires_grad:
        # In torch 2.7, MKL's FFT fails on the broadcast gradient that `sum` sends back.
        filtered.register_hook(Tensor.contiguous)
    return filtered


def power(spectrum: Tensor) -> Tensor:
    """Squared magnitude, without the square root that `abs` would take."""
    return spectrum.real.square() + spectrum.imag.square()


def frequencies(image: Tensor) -> tuple[Tensor, Tensor]:
    """Cycles per pixel of the half spectrum of `image`: a column and a row that broadcast."""
    height, width = plane_shape(image)
    rows = torch.fft.fftfreq(height, dtype=image.dtype, device=image.device)
    columns = torch.fft.rfftfreq(width, dtype=image.dtype, device=image.device)
    return rows[:, None], columns[None, :]
