"""Circular forward differences, stacked along a new first dimension.

`steps` are the distances between samples along the last few dimensions.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

_PIXELS = (1.0, 1.0)


def gradient(image: Tensor, steps: Sequence[float] = _PIXELS) -> Tensor:
    """Differences down the rows and along the columns; in a volume, through the planes first."""
    field = torch.stack([image.roll(-1, dim) for dim in range(-len(steps), 0)]).sub_(image)
    for axis, step in enumerate(steps):
        if step != 1:
            field[axis] /= step
    return field


def gradient_adjoint(field: Tensor, steps: Sequence[float] = _PIXELS) -> Tensor:
    """The adjoint of `gradient`: minus the divergence."""
    total = field[-1].roll(1, -1).sub_(field[-1])
    total = total if steps[-1] == 1 else total.div_(steps[-1])
    for dim in range(-len(steps), -1):
        total.add_(field[dim].roll(1, dim).sub_(field[dim]), alpha=1 / steps[dim])
    return total


def gradient_power(image: Tensor, steps: Sequence[float] = _PIXELS) -> Tensor:
    """The eigenvalues Σ (2 sin(πf)/step)² of ∇ᵀ∇, the negative Laplacian, as a half spectrum."""
    total = image.new_zeros(())
    for dim in range(-len(steps), 0):
        frequencies = torch.fft.rfftfreq if dim == -1 else torch.fft.fftfreq
        cycles = frequencies(image.shape[dim], dtype=image.dtype, device=image.device)
        total = total[..., None] + (2 * torch.sin(torch.pi * cycles) / steps[dim]).square()
    return total
