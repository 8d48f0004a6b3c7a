"""The basis in which a problem is cheapest to iterate on."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from deblur.operators.base import Diagonal
from deblur.operators.blur import Blur
from deblur.problems.split import SplitFeasibility
from deblur.sets import Ball, ConvexSet, Point, WholeSpace


class Basis:
    """An orthonormal change of coordinates; this one changes nothing."""

    def encode(self, x: Tensor) -> Tensor:
        """The coordinates of `x`."""
        return x

    def decode(self, coordinates: Tensor) -> Tensor:
        """The inverse of `encode`."""
        return coordinates


class FourierBasis(Basis):
    """Real and imaginary parts of the half spectrum, weighted so that norms are preserved."""

    def __init__(self, like: Tensor) -> None:
        self.shape = like.shape[-2:]
        width = self.shape[1]
        # Each column stands for its mirror image too, except those that are their own.
        self.weights = like.new_ones(width // 2 + 1, 2)
        self.weights[1 : (width + 1) // 2] = math.sqrt(2)

    def encode(self, x: Tensor) -> Tensor:
        return torch.view_as_real(torch.fft.rfft2(x, norm="ortho")).contiguous() * self.weights

    def decode(self, coordinates: Tensor) -> Tensor:
        spectrum = torch.view_as_complex(coordinates / self.weights)
        image: Tensor = torch.fft.irfft2(spectrum, s=self.shape, norm="ortho")
        return image


def diagonalise(problem: SplitFeasibility, like: Tensor) -> tuple[SplitFeasibility, Basis]:
    """Restate a circular deblurring problem in the Fourier basis; leave any other as it is.

    The blur's phase is folded into the observation, which leaves a real diagonal operator.
    """
    blur, target = problem.A, problem.Q
    # Exact types, since a subclass may mean something else by its methods.
    if not (
        type(blur) is Blur
        and blur.boundary == "circular"
        and like.shape[-2:] == blur.shape
        and type(problem.C) is WholeSpace
        and (type(target) is Ball or type(target) is Point)
    ):
        return problem, Basis()
    basis, transfer = FourierBasis(like), blur.transfer(like)
    unwind = torch.where(transfer == 0, 1, transfer.sgn().conj())

    def rotate(observation: Tensor) -> Tensor:
        spectrum = torch.view_as_complex(basis.encode(observation.expand_as(like)))
        return torch.view_as_real(spectrum * unwind)

    rotated: ConvexSet
    if isinstance(target, Ball):
        rotated = replace(target, centre=rotate(target.centre))
    else:
        rotated = Point(rotate(target.value))
    gains = transfer.abs()[..., None].repeat(1, 1, 2)
    return SplitFeasibility(Diagonal(gains), problem.C, rotated), basis
