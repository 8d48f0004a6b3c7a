"""PSF checks: mistakes that show in a given kernel itself."""

import torch
from torch import Tensor

from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.errors import InputError

_SMALLEST = 7
_PEDESTAL_SHARE = 0.1  # Of the kernel's light.
_LEVEL = 0.7  # A pedestal's corners are at least this share of the middles of its sides.
_MORE_COMPACT = 4.0


def is_at_corner(plane: Tensor) -> bool:
    """Whether it is laid out as for an FFT: more compact once its quadrants are swapped."""
    is_large = min(plane.shape) >= _SMALLEST
    return is_large and _MORE_COMPACT * _spread(torch.fft.fftshift(plane)) < _spread(plane)


def require_field_fit(field: VaryingBlur | RegionalBlur, shape: tuple[int, int]) -> None:
    """Refuse a varying blur that was made for an image of another size."""
    if field.shape != shape:
        sizes = ["{1}×{0}".format(*each) for each in (field.shape, shape)]
        raise InputError("the blur varies over {} pixels, but the image is {}".format(*sizes))


def size_in_words(kernel: Tensor, field: VaryingBlur | None) -> str:
    """Of the kernel, or of the field's."""
    if field is None:
        axes = " (x, y, z)" * (kernel.ndim == 3)
        return "kernel " + "×".join(map(str, kernel.shape[::-1])) + axes
    return "{0} kernels of up to {2}×{1}".format(*field.kernels.shape)


def pedestal_share(kernel: Tensor) -> float:
    """The share of its light that is a background; zero if that is little."""
    if min(kernel.shape[-2:]) < _SMALLEST:
        return 0.0
    # A volume's brightest plane has the least light at its rim.
    plane = kernel if kernel.ndim == 2 else kernel[kernel.amax((1, 2)).argmax()]
    share = _pedestal(plane) * kernel.numel()
    return share if share > _PEDESTAL_SHARE and not is_at_corner(plane) else 0.0


def _spread(kernel: Tensor) -> float:
    """The mean squared distance of its bright part from its middle."""
    down, along = (torch.arange(side, device="cpu") - side // 2 for side in kernel.shape)
    bright = (kernel - kernel.median()).clamp_min(0)
    return float((bright * (down[:, None] ** 2 + along**2)).sum() / bright.sum().clamp_min(1e-30))


def _pedestal(kernel: Tensor) -> float:
    """The level of its edge, if that is flat where a true kernel's wings would still fall."""
    sides = kernel[0], kernel[-1], kernel[:, 0], kernel[:, -1]
    corners = torch.cat([torch.cat((s[: len(s) // 6], s[-(len(s) // 6) :])) for s in sides])
    middles = torch.cat([side[len(side) // 3 : -(len(side) // 3)] for side in sides])
    level = float(corners.median())
    return level if level > _LEVEL * middles.median() and kernel.max() > 1.5 * level else 0.0
