"""The data term of any linear operator, in the form that the priors take.

A prior's step (AᵀA + R)x = Aᵀb + p is solved by conjugate gradients. The preconditioner is the
circulant matrix nearest to AᵀA (Chan, 1988), which is probed with noise; for a circular blur it is
exact, and one step is enough.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from deblur.feasibility import vectors
from deblur.feasibility.operators.base import LinearOperator, power_iteration
from deblur.feasibility.operators.fourier import apply_filter, from_spectrum, power, to_spectrum
from deblur.feasibility.vectors import noise_like
from deblur.formation.data_fit import DataFit
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.noise import Noise

_PROBES = 4
_MOST_STEPS, _REDUCTION = 30, 0.01  # Of conjugate gradients, which stop at this share of the error.
_FLOOR = 1e-4  # Added to the curvature that the preconditioner inverts.


class OnPlanes(LinearOperator):
    """An operator on scenes of `shape`, applied to the ``(N, C, H, W)`` planes of a prior."""

    def __init__(self, operator: LinearOperator, shape: torch.Size, scale: float = 1.0) -> None:
        super().__init__()
        self.operator, self.shape, self.scale = operator, shape, scale
        self.planes = (-1, 3 if shape[-3:-2] == (3,) else 1, *shape[-2:])

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * self.operator(x.reshape(self.shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.scale * self.operator.adjoint(y).reshape(self.planes)

    def normal(self, x: Tensor) -> Tensor:
        """AᵀAx."""
        return self.adjoint(self(x))


@dataclass(frozen=True, eq=False, kw_only=True)
class Inversion(Deconvolution):
    """Find a scene that `operator`, of norm about 1, takes to `data`.

    `observation` is a first guess at the scene, and `transfer` the root of the circulant.
    """

    operator: OnPlanes
    data: Tensor

    @classmethod
    def of_operator(
        cls, operator: LinearOperator, data: Tensor, noise: float, start: Tensor
    ) -> Self:
        """`start` is the first guess, in the shape that the operator takes."""
        planar = OnPlanes(operator, start.shape)
        start = start.reshape(planar.planes)
        planar.scale = 1 / (float(power_iteration(planar, start, rough=True)) or 1)
        response = nearest_circulant(planar.normal, start)
        error = Noise.white(noise * planar.scale).under(response, start.shape[2:])
        frame = tuple(slice(0, length) for length in start.shape[2:])
        transfer, data = response.sqrt() + 0j, planar.scale * data
        return cls(start, transfer, error, None, None, frame, operator=planar, data=data)

    def scaled(self, contrast: float) -> Self:
        return replace(super().scaled(contrast), data=self.data * contrast)

    def distances(self, x: Tensor) -> tuple[float, float]:
        """In the units of the operator as it was given."""
        misfit = vectors.distance(self.operator(x), self.data) - self.noise_radius
        return 0.0, max(0.0, float(misfit)) / self.operator.scale

    @property
    def noise_radius(self) -> float:
        """The expected length of the data's noise."""
        return float(self.noise) * math.sqrt(self.data.numel())


class OperatorFit:
    """What `DataFit` is for a blur."""

    def __init__(self, problem: Inversion) -> None:
        self._problem, self._back = problem, problem.operator.adjoint(problem.data)

    def __call__(self, right_side: Tensor, regulariser: Tensor, _: int, latest: Tensor) -> Tensor:
        """From the `latest` scene."""
        inverse = 1 / (self._problem.transfer_power + regulariser + _FLOOR)
        return conjugate_gradients(
            lambda x: self._problem.operator.normal(x) + apply_filter(x, regulariser),
            self._back + from_spectrum(right_side, latest.shape[2:]),
            latest,
            lambda residual: apply_filter(residual, inverse),
        )


def fit_for(problem: Deconvolution) -> DataFit | OperatorFit:
    """The step that a prior alternates with."""
    return OperatorFit(problem) if isinstance(problem, Inversion) else DataFit(problem)


Map = Callable[[Tensor], Tensor]


def conjugate_gradients(
    matrix: Map, target: Tensor, x: Tensor | None, preconditioner: Map, steps: int = _MOST_STEPS
) -> Tensor:
    """Hestenes and Stiefel's method for a symmetric positive `matrix`, from `x` or from zero."""
    x, residual = (torch.zeros_like(target), target) if x is None else (x, target - matrix(x))
    direction = preconditioner(residual)
    energy = first = float(vectors.dot(residual, direction))
    for _ in range(steps):
        if not energy > _REDUCTION**2 * first:
            break
        curved = matrix(direction)
        length = vectors.quotient(energy, vectors.dot(direction, curved))
        x, residual = vectors.moved(x, length, direction), vectors.moved(residual, -length, curved)
        preconditioned = preconditioner(residual)
        former, energy = energy, float(vectors.dot(residual, preconditioned))
        direction = vectors.moved(preconditioned, energy / former, direction)
    return x


def nearest_circulant(matrix: Map, like: Tensor) -> Tensor:
    """The mean response of a symmetric positive `matrix` to each frequency of a plane."""
    matched, whole = torch.zeros(2, 1, 1, dtype=like.dtype, device=like.device)
    for seed in range(_PROBES):
        # Equal power at every frequency leaves no gap in the estimate.
        spectra = to_spectrum(noise_like(like, seed)).sgn()
        answers = to_spectrum(matrix(from_spectrum(spectra, like.shape[-2:])))
        matched = matched + (answers * spectra.conj()).real.reshape(-1, *spectra.shape[-2:]).sum(0)
        whole = whole + power(spectra).reshape(-1, *spectra.shape[-2:]).sum(0)
    return torch.abs(matched / whole)
