"""An isometric change of basis that makes a circular blur diagonal."""

import math

import torch
from torch import Tensor

from deblur.operators.blur import Blur
from deblur.operators.fourier import from_spectrum
from deblur.operators.sampling import Mask
from deblur.problems.split import SplitFeasibility
from deblur.sets import Ball, Point, WholeSpace
from deblur.vectors import MODE, Scalar, squared_norm


class Basis:
    """Coordinates that preserve distances among the iterates. The base class is the identity."""

    def encode(self, x: Tensor) -> tuple[Tensor, Scalar]:
        """The coordinates of the nearest point that has any, and its squared distance from x."""
        return x, 0.0

    def decode(self, coordinates: Tensor) -> Tensor:
        """The point at these coordinates."""
        return coordinates


class FourierBasis(Basis):
    """One real coordinate for each frequency of a circular blur, measured from the start.

    The blur only scales a frequency, so the residual Ax − b there keeps the phase and colour that
    it had at the start, and every gradient step runs along that one direction. With these
    directions as the basis, Ax − b has the coordinates ``gains·t + residuals``.
    """

    def __init__(self, blur: Blur, observation: Tensor, start: Tensor) -> None:
        self._start, width = start, start.shape[-1]
        # Each column of a half spectrum stands for its mirror image too, unless it is its own.
        self._weights = start.new_ones(width // 2 + 1)
        self._weights[1 : (width + 1) // 2] = math.sqrt(2)
        transfer = blur.transfer(start)
        transfer = transfer.reshape(-1, 1, *transfer.shape[-2:])
        at_start, observation = self._spectra(start), observation.expand_as(start)
        if observation.equal(start):
            residual = at_start.mul_(transfer - 1)
        else:
            residual = at_start.mul_(transfer).sub_(self._spectra(observation))
        self.gains, self.residuals = transfer.abs(), _inner(residual, residual).sqrt_()
        inverse_phase = torch.where(self.gains > 0, transfer.conj() / self.gains, 1)
        scale = self.residuals.reciprocal().where(self.residuals > 0, 0)
        self._directions = residual.mul_(inverse_phase * scale)

    def encode(self, x: Tensor) -> tuple[Tensor, Scalar]:
        if x is self._start:
            return torch.zeros_like(self.residuals), 0.0
        spectra = self._spectra(x - self._start)
        coordinates = _inner(self._directions, spectra)
        rest = spectra.addcmul_(self._directions, coordinates, value=-1)
        return coordinates, squared_norm(torch.view_as_real(rest))

    def decode(self, coordinates: Tensor) -> Tensor:
        spectra = self._directions * (coordinates / self._weights)
        shape = self._start.shape[-2:]
        change = from_spectrum(spectra, shape).reshape(self._start.shape)
        return self._start.add(change, alpha=math.sqrt(math.prod(shape)))

    def _spectra(self, image: Tensor) -> Tensor:
        planes = image.reshape(*(MODE.batch[:1] or [1]), -1, *image.shape[-2:])
        spectra: Tensor = torch.fft.rfft2(planes, norm="ortho")
        return spectra.mul_(self._weights)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """The real inner product over channels; channel by channel, which stays in the cache."""
    pairs = zip(*(torch.view_as_real(each).split(1, 1) for each in (first, second)), strict=True)
    total = torch.mul(*next(pairs))
    for pair in pairs:
        total.addcmul_(*pair)
    return torch.add(*total.unbind(-1))


def diagonalise(problem: SplitFeasibility, start: Tensor) -> tuple[SplitFeasibility, Basis]:
    """Restate a circular deblurring problem in the Fourier basis; leave any other as it is."""
    blur, target = problem.A, problem.Q
    # Exact types, since a subclass may mean something else by its methods.
    if not (
        type(blur) is Blur
        and blur.boundary == "circular"
        and start.shape[-2:] == blur.shape
        and start.ndim >= 2 + bool(MODE.batch)
        and blur.kernel.shape[bool(MODE.batch) : -2].numel() == 1  # The channels share a kernel.
        and type(problem.C) is WholeSpace
        and (type(target) is Ball or type(target) is Point)
    ):
        return problem, Basis()
    observation = target.centre if isinstance(target, Ball) else target.value
    basis = FourierBasis(blur, observation.to(start), start)
    centre = -basis.residuals
    moved = Ball(centre, target.radius) if isinstance(target, Ball) else Point(centre)
    return SplitFeasibility(Mask(basis.gains), problem.C, moved), basis
