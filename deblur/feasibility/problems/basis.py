"""An isometric change of basis that makes a circular blur diagonal."""

import math
from enum import IntEnum

import torch
from torch import Tensor

from deblur.feasibility.operators.base import LinearOperator, as_norm
from deblur.feasibility.operators.blur import Blur
from deblur.feasibility.operators.fourier import from_spectrum, power
from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.sets import Ball, Point, WholeSpace
from deblur.feasibility.vectors import MODE, Scalar, as_rows, as_scalar, norm


class Coordinates(IntEnum):
    """From the cheapest to the most general. A solver that can use one can use the later ones."""

    FOURIER_FROM_START = 0
    """For a solver that sees only differences of iterates."""
    FOURIER = 1
    """For one that sees only linear combinations and inner products."""
    GIVEN = 2


class Basis:
    """Coordinates that preserve distances among the iterates. The base class is the identity."""

    def shifts(self) -> tuple[Scalar, Scalar]:
        """How far the origin has been moved; and that of Ax, at most."""
        return 0.0, 0.0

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
        at_start = self._spectra(start)
        if observation is start or (start.is_cpu and observation.expand_as(start).equal(start)):
            residual = at_start.mul_(transfer - 1)
        else:
            residual = at_start.mul_(transfer).sub_(self._spectra(observation.expand_as(start)))
        gains, self._orbits = power(transfer).sqrt_(), _orbits(blur.kernel, start)
        self.gains = self._gathered(gains, "amax")
        self.residuals = self._gathered(self._inner(residual, residual), "sum").sqrt_()
        scale = (gains * self._spread(self.residuals)).reciprocal_().nan_to_num_(posinf=0)
        self._directions = residual.mul_(transfer.conj() * scale)

    def shifts(self) -> tuple[Scalar, Scalar]:
        size = norm(self._start)
        return size, size * _Diagonal(self.gains).norm()

    def encode(self, x: Tensor) -> tuple[Tensor, Scalar]:
        if x is self._start:
            return torch.zeros_like(self.residuals), 0.0
        rest = self._spectra(x - self._start)
        return self._taken_from(rest, self._directions), self._energy(rest)

    def decode(self, coordinates: Tensor) -> Tensor:
        return self._image(self._directions * self._spread(coordinates)).add_(self._start)

    def centre(self) -> Tensor:
        """The coordinates of the observation."""
        return -self.residuals

    def _taken_from(self, spectra: Tensor, directions: Tensor) -> Tensor:
        """The coordinates along `directions`; `spectra` are left with the rest."""
        coordinates = self._gathered(self._inner(directions, spectra), "sum")
        spectra.addcmul_(directions, self._spread(coordinates), value=-1)
        return coordinates

    def _energy(self, spectra: Tensor) -> Scalar:
        return as_scalar(as_rows(self._inner(spectra, spectra)).sum(1).squeeze())

    def _image(self, spectra: Tensor) -> Tensor:
        return from_spectrum(spectra, self._start.shape[-2:]).reshape(self._start.shape)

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


class LinearFourierBasis(FourierBasis):
    """The origin stays at zero. That takes a second direction for each frequency: the start's."""

    def __init__(self, blur: Blur, observation: Tensor, start: Tensor) -> None:
        super().__init__(blur, observation, start)
        rest = self._spectra(start)
        along = self._taken_from(rest, self._directions)
        across = self._gathered(self._inner(rest, rest), "sum").sqrt_()
        self._others = rest.mul_(self._spread(across).reciprocal().nan_to_num_(posinf=0))
        self._at_start = torch.cat((along, across), 1)

    def shifts(self) -> tuple[Scalar, Scalar]:
        return 0.0, 0.0

    def encode(self, x: Tensor) -> tuple[Tensor, Scalar]:
        if x is self._start:
            return self._at_start.clone(), 0.0
        rest = self._spectra(x)
        both = [self._taken_from(rest, each) for each in (self._directions, self._others)]
        return torch.cat(both, 1), self._energy(rest)

    def decode(self, coordinates: Tensor) -> Tensor:
        along, across = map(self._spread, coordinates.split(1, 1))
        return self._image((self._directions * along).addcmul_(self._others, across))

    def centre(self) -> Tensor:
        residuals = torch.cat((self.residuals, torch.zeros_like(self.residuals)), 1)
        return self.gains * self._at_start - residuals


class _Diagonal(LinearOperator):
    def __init__(self, gains: Tensor) -> None:
        super().__init__()
        self.gains = gains

    def forward(self, x: Tensor) -> Tensor:
        return x * self.gains

    def adjoint(self, y: Tensor) -> Tensor:
        return y * self.gains

    def norm(self, like: Tensor | None = None) -> Scalar:
        return as_norm(self.gains.flatten(1).amax(1))


def _orbits(kernel: Tensor, image: Tensor) -> tuple[Tensor, int] | None:
    """A number for each frequency, the same for those that mirror each other; and how many."""
    if not (kernel := kernel.cpu()).equal(kernel.flip(-2)):
        return None
    height, width = image.shape[-2:]
    rows = torch.arange(height, device=image.device)
    rows = rows.minimum(height - rows)[:, None]
    columns = torch.arange(half := width // 2 + 1, device=image.device)
    if height != width or not kernel.equal(kernel.mT):
        return rows * half + columns, (height // 2 + 1) * half
    before = (columns * (columns + 1)) // 2
    return (before[rows] + columns).maximum(before + rows), half * (half + 1) // 2


def is_diagonalisable(problem: object, start: Tensor) -> bool:
    """Whether it is a circular deblurring with no constraint, and a ball or a point as Q."""
    # Exact types, since a subclass may mean something else by its methods.
    return (
        type(problem) is SplitFeasibility
        and type(blur := problem.A) is Blur
        and blur.boundary == "circular"
        and start.shape[-2:] == blur.shape
        and start.ndim >= 2 + bool(MODE.batch)
        and blur.kernel.shape[bool(MODE.batch) : -2].numel() == 1  # The channels share a kernel.
        and type(problem.C) is WholeSpace
        and type(problem.Q) in (Ball, Point)
        and not (start.is_complex() or _observation(problem).is_complex())
    )


def diagonalise(
    problem: SplitFeasibility, start: Tensor, coordinates: Coordinates
) -> tuple[SplitFeasibility, Basis]:
    """Restate such a problem in the Fourier basis."""
    assert isinstance(problem.A, Blur)
    kind = LinearFourierBasis if coordinates is Coordinates.FOURIER else FourierBasis
    basis, target = kind(problem.A, _observation(problem).to(start), start), problem.Q
    centre = basis.centre()
    moved = Ball(centre, target.radius) if isinstance(target, Ball) else Point(centre)
    return SplitFeasibility(_Diagonal(basis.gains), problem.C, moved), basis


def _observation(problem: SplitFeasibility) -> Tensor:
    assert isinstance(problem.Q, Ball | Point)
    return problem.Q.centre if isinstance(problem.Q, Ball) else problem.Q.value
