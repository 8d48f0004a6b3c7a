"""An isometric change of basis that makes a circular blur diagonal."""

import math

import torch
from torch import Tensor

from deblur.operators.blur import Blur
from deblur.operators.fourier import from_spectrum, power
from deblur.operators.sampling import Mask
from deblur.problems.split import SplitFeasibility
from deblur.sets import Ball, Point, WholeSpace
from deblur.vectors import MODE, Scalar, as_rows, as_scalar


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

    Frequencies of equal gain also keep their proportions, so those that the kernel's symmetry
    makes equal share one coordinate.
    """

    def __init__(self, blur: Blur, observation: Tensor, start: Tensor) -> None:
        self._start, width = start, start.shape[-1]
        # Each column of a half spectrum stands for its mirror image too, unless it is its own.
        self._weights = start.new_full((width // 2 + 1,), 1 / math.prod(start.shape[-2:]))
        self._weights[1 : (width + 1) // 2] *= 2
        transfer = blur.transfer(start)
        transfer = transfer.reshape(-1, 1, *transfer.shape[-2:])
        at_start, observation = self._spectra(start), observation.expand_as(start)
        if observation.equal(start):
            residual = at_start.mul_(transfer - 1)
        else:
            residual = at_start.mul_(transfer).sub_(self._spectra(observation))
        gains, self._orbits = power(transfer).sqrt_(), _orbits(blur.kernel, start)
        self.gains = self._gathered(gains, "amax")
        self.residuals = self._gathered(self._inner(residual, residual), "sum").sqrt_()
        scale = (gains * self._spread(self.residuals)).reciprocal_().nan_to_num_(posinf=0)
        self._directions = residual.mul_(transfer.conj() * scale)

    def encode(self, x: Tensor) -> tuple[Tensor, Scalar]:
        if x is self._start:
            return torch.zeros_like(self.residuals), 0.0
        spectra = self._spectra(x - self._start)
        coordinates = self._gathered(self._inner(self._directions, spectra), "sum")
        rest = spectra.addcmul_(self._directions, self._spread(coordinates), value=-1)
        return coordinates, as_scalar(as_rows(self._inner(rest, rest)).sum(1).squeeze())

    def decode(self, coordinates: Tensor) -> Tensor:
        change = from_spectrum(self._directions * self._spread(coordinates), self._start.shape[-2:])
        return change.reshape(self._start.shape).add_(self._start)

    def _spectra(self, image: Tensor) -> Tensor:
        planes = image.reshape(*(MODE.batch[:1] or [1]), -1, *image.shape[-2:])
        spectra: Tensor = torch.fft.rfft2(planes)
        return spectra

    def _inner(self, first: Tensor, second: Tensor) -> Tensor:
        """Each frequency's part of the inner product; channel by channel, to stay in the cache."""
        channels = (torch.view_as_real(each).split(1, 1) for each in (first, second))
        pairs = zip(*channels, strict=True)
        total = torch.mul(*next(pairs))
        for pair in pairs:
            total.addcmul_(*pair)
        return torch.add(*total.unbind(-1)).mul_(self._weights)

    def _gathered(self, values: Tensor, reduction: str) -> Tensor:
        """From a value for each frequency, one for each orbit."""
        if self._orbits is None:
            return values
        places, count = self._orbits
        flat = values.flatten(2)
        totals = flat.new_zeros(*flat.shape[:2], count)
        return totals.scatter_reduce_(2, places.flatten().expand_as(flat), flat, reduction)[:, None]

    def _spread(self, values: Tensor) -> Tensor:
        if self._orbits is None:
            return values
        places = self._orbits[0]
        flat = values.flatten(2).gather(2, places.flatten().expand(len(values), 1, -1))
        return flat.view(-1, 1, *places.shape)


def _orbits(kernel: Tensor, image: Tensor) -> tuple[Tensor, int] | None:
    """A number for each frequency, the same for those that mirror each other; and how many."""
    if not kernel.equal(kernel.flip(-2)):
        return None
    height, width = image.shape[-2:]
    rows = torch.arange(height, device=image.device)
    rows = rows.minimum(height - rows)[:, None]
    columns = torch.arange(half := width // 2 + 1, device=image.device)
    if height != width or not kernel.equal(kernel.mT):
        return rows * half + columns, (height // 2 + 1) * half
    before = (columns * (columns + 1)) // 2
    return (before[rows] + columns).maximum(before + rows), half * (half + 1) // 2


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
