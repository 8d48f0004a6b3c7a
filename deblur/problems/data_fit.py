"""The step that every prior alternates with: fit the scene to the data."""

from functools import cached_property

import torch
from torch import Tensor

from deblur.operators.fourier import apply_filter, plane_shape
from deblur.problems.deconvolution import Deconvolution

_DAMPING = 0.003


class DataFit:
    """Minimise ‖Ax − b‖² + xᵀRx − 2xᵀp over the scene x and the unknown pixels of b.

    For a given b the scene is one division in the Fourier basis. That leaves a quadratic in the
    unknown pixels alone, which a few conjugate gradient steps lower.

    Attributes
    ----------
    blurred
        b, with the latest guess at its unknown pixels.
    """

    def __init__(self, problem: Deconvolution) -> None:
        self._problem, self.blurred = problem, problem.observation
        self._spectrum = torch.fft.rfft2(self.blurred)
        self._filters: _Filters | None = None

    def __call__(self, pull: Tensor, stiffness: Tensor, steps: int) -> Tensor:
        """The scene, given the half spectra of p and R and some `steps` for the unknown pixels."""
        problem, shape = self._problem, plane_shape(self.blurred)
        if self._filters is None or self._filters.stiffness is not stiffness:
            self._filters = _Filters(problem, stiffness)
        filters = self._filters
        pulled = pull * filters.inverse
        scene = torch.addcmul(pulled, filters.gain, self._spectrum)
        if problem.floor is not None and steps:
            with torch.no_grad():
                misfit = torch.fft.irfft2(problem.transfer * scene, s=shape).sub_(self.blurred)
                self._fill(problem.floor, misfit, filters, steps)
            scene = torch.addcmul(pulled, filters.gain, self._spectrum)
        image: Tensor = torch.fft.irfft2(scene, s=shape)
        return image

    @cached_property
    def _unknown(self) -> Tensor:
        assert self._problem.floor is not None
        return self._problem.floor < torch.inf

    def _fill(self, floor: Tensor, misfit: Tensor, filters: "_Filters", steps: int) -> None:
        """Conjugate gradients on the pixels that are free to move, then back above the floor."""
        blurred, tiny = self.blurred, torch.finfo(floor.dtype).tiny
        free = (self._unknown & ((blurred > floor) | (misfit > 0))).to(blurred.dtype)
        filled, residual = blurred.clone(), misfit.mul_(free)
        direction = former = None
        for _ in range(steps):
            steered = apply_filter(residual, filters.preconditioner).mul_(free)
            energy = _inner(residual, steered)
            if direction is not None and former is not None:
                steered.addcmul_(energy / former.clamp_min(tiny), direction)
            direction, former = steered, energy
            bent = apply_filter(direction, filters.curvature).mul_(free)
            length = energy / _inner(direction, bent).clamp_min(tiny)
            filled.addcmul_(length, direction)
            residual.addcmul_(length, bent, value=-1)
        self.blurred = torch.where(self._unknown, torch.maximum(filled, floor), blurred)
        self._spectrum = torch.fft.rfft2(self.blurred)


class _Filters:
    """The half spectra that follow from one R."""

    def __init__(self, problem: Deconvolution, stiffness: Tensor) -> None:
        self.stiffness = stiffness
        self.inverse = 1 / (problem.transfer_power + stiffness)
        self.gain = problem.transfer.conj() * self.inverse

    @cached_property
    def curvature(self) -> Tensor:
        return (self.stiffness * self.inverse).to(self.gain.dtype)

    @cached_property
    def preconditioner(self) -> Tensor:
        """The curvature's inverse over the whole canvas, which is wrong only near known pixels."""
        return (1 / (self.curvature.real + _DAMPING)).to(self.gain.dtype)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((-2, -1), keepdim=True)
