"""Circular forward differences, stacked along a new first dimension."""

import torch
from torch import Tensor

from deblur.operators.fourier import frequencies


def gradient(image: Tensor) -> Tensor:
    """Differences down the rows and along the columns."""
    return torch.stack((image.roll(-1, -2), image.roll(-1, -1))).sub_(image)


def gradient_adjoint(field: Tensor) -> Tensor:
    """The adjoint of `gradient`: minus the divergence."""
    down, along = field.unbind()
    return down.roll(1, -2).sub_(down).add_(along.roll(1, -1)).sub_(along)


def gradient_power(image: Tensor) -> Tensor:
    """Half spectrum of ``gradient_adjoint(gradient(.))`` for images of this shape."""
    rows, columns = frequencies(image)
    return 4 * (torch.sin(torch.pi * rows).square() + torch.sin(torch.pi * columns).square())
