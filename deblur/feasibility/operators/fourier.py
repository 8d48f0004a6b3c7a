"""The Fourier transforms behind every convolution."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

Shape = tuple[int, int]

# Samples from which a batch's planes are faster inverted one by one, each staying in the cache.
_LARGE_PLANE = 380_000


def plane_shape(image: Tensor) -> Shape:
    """Height and width."""
    return image.shape[-2], image.shape[-1]


def fast_length(least: int) -> int:
    """The first multiple of 8 from `least` on that has no prime factor above 5."""
    length = least + -least % 8
    while pow(30, length.bit_length(), length):
        length += 8
    return length


def to_spectrum(image: Tensor, dims: int = 2) -> Tensor:
    """The half spectrum over the last `dims` dimensions."""
    spectrum: Tensor = torch.fft.rfftn(image, dim=tuple(range(-dims, 0)))
    return spectrum


def from_spectrum(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    """The images or volumes of `shape` that have this half spectrum."""
    if shape[-1] % 2 and spectrum.device.type == "mps":
        return from_odd_spectrum(spectrum, len(shape))
    is_large = math.prod(shape) >= _LARGE_PLANE and spectrum.ndim > len(shape)
    if is_large and spectrum.is_cpu and not spectrum.requires_grad and spectrum.numel():
        planes = spectrum.flatten(0, -1 - len(shape))
        if len(planes) > 1:
            images = torch.stack([torch.fft.irfftn(plane, s=tuple(shape)) for plane in planes])
            return images.view(*spectrum.shape[: -len(shape)], *shape)
    image: Tensor = torch.fft.irfftn(spectrum, s=tuple(shape))
    return image


def from_odd_spectrum(spectrum: Tensor, dims: int) -> Tensor:
    """By a complex transform, since MPS is reported to get real ones of odd length wrong.

    Only a circular boundary needs this: every other canvas is even.
    """
    rows = torch.fft.ifftn(spectrum, dim=tuple(range(-dims, -1))) if dims > 1 else spectrum
    image: Tensor = torch.fft.ifft(torch.cat((rows, rows[..., 1:].flip(-1).conj()), -1)).real
    return image


def transfer_function(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """The OTF of `kernel`, whose centre is at ``size // 2``, as a half spectrum of `shape`."""
    dims = tuple(range(-len(shape), 0))
    padded = pad(kernel, [n for dim in dims[::-1] for n in (0, shape[dim] - kernel.shape[dim])])
    return to_spectrum(padded.roll([-(kernel.shape[dim] // 2) for dim in dims], dims), len(dims))


def apply_filter(image: Tensor, response: Tensor, dims: int = 2) -> Tensor:
    """Multiply the half spectrum of `image` by `response`."""
    filtered = from_spectrum(to_spectrum(image, dims) * response, image.shape[-dims:])
    if filtered.requires_grad and not torch.compiler.is_compiling():
        # In torch 2.7, MKL's FFT fails on the broadcast gradient that `sum` sends back.
        filtered.register_hook(
            lambda gradient: gradient if gradient is None else gradient.contiguous()
        )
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


def frequency_radius(shape: Sequence[int], like: Tensor) -> Tensor:
    """Cycles per pixel, whatever the direction, over the half spectrum of `shape`."""
    axes = [torch.fft.fftfreq(n, dtype=like.dtype, device=like.device) for n in shape]
    axes[-1] = axes[-1][: shape[-1] // 2 + 1]
    return radius_over(axes)


def radius_over(axes: Sequence[Tensor]) -> Tensor:
    """The distance from the origin of each point of a grid."""
    squared = axes[0].square()
    for axis in axes[1:]:
        squared = squared[..., None] + axis.square()
    return squared.sqrt()
