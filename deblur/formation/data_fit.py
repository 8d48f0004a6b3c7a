"""The step that a prior under Gaussian noise alternates with: fit the scene to the data."""

from functools import cached_property, reduce

import torch
from torch import Tensor

from deblur.feasibility.operators.base import CALLS
from deblur.feasibility.operators.fourier import from_spectrum, to_spectrum
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.tone import Curve

_DAMPING = 0.003  # Added to the curvature that the preconditioner inverts.
# How fast the nonlinear term follows the scene. At 1 it can overshoot.
_NONLINEAR_RATE = 0.6
_DARK_POWER = 3.0  # More leaves fewer black ripples under a wrong kernel, but lighter shadows.


class DataFit:
    """Minimise (Ax − z)ᵀN⁻¹(Ax − z) + Σ w/(1 − w)·(z − b)² + xᵀRx − 2xᵀp over x and z.

    x is the scene, N the error's spectrum, and z what the observation b would have been if every
    pixel had a weight w of 1. For a given z the scene is one division in the Fourier basis. That
    leaves a quadratic in the doubtful pixels alone, which a few conjugate gradient steps lower.

    A blur of linear light is g(A g⁻¹(x)), for the tone curve g. Its difference from Ax is taken
    from the latest scene and moved to z's side, so the model is exact once the scene has settled.
    The values stay those of the file, where noise is even. That converges at the contrasts of
    daylight; `highlights` first takes out what is brighter.

    Unknown pixels are modelled as by Almeida and Figueiredo (2013), who solve by ADMM instead.

    Attributes
    ----------
    blurred
        The latest guess at z.
    """

    def __init__(self, problem: Deconvolution) -> None:
        self._problem, self.blurred = problem, problem.observation
        self._shape = problem.observation.shape[2:]
        self._nonlinear: Tensor | None = None
        self._spectrum = self._target()
        self._filters: _Filters | None = None

    def __call__(
        self, right_side: Tensor, regulariser: Tensor, steps: int, latest: Tensor
    ) -> Tensor:
        """The scene, given the half spectra of p and R and some `steps` for the doubtful pixels."""
        CALLS.add(2)
        problem = self._problem
        if problem.curve is None:
            return self._solve(right_side, regulariser, steps)
        nonlinear_term = problem.nonlinear_term(latest)
        self._nonlinear = (
            nonlinear_term
            if self._nonlinear is None
            else self._nonlinear.lerp(nonlinear_term, _NONLINEAR_RATE)
        )
        self._spectrum = self._target()
        scene = self._solve(right_side, regulariser, steps)
        return latest.lerp(scene, self._step_length(problem.curve, latest, scene))

    @torch.no_grad()
    def _step_length(self, curve: Curve, latest: Tensor, scene: Tensor) -> Tensor:
        """Each pixel's, from how much more or less it moves the data than A says.

        One that is brighter than its surroundings would overshoot. One that is darker hardly shows
        in the data, and a wrong kernel's residual would drive it to black.
        """
        around, caution = curve.slope(self.blurred), self._problem.error.kernel_error_share.sqrt()
        brighter = around / curve.slope(latest.maximum(scene))
        darker = (curve.slope(latest.minimum(scene)) / around).clamp_max_(1)
        return brighter.minimum(darker.log2_().mul_(_DARK_POWER * caution).exp2_())

    def _target(self) -> Tensor:
        target = self.blurred if self._nonlinear is None else self.blurred - self._nonlinear
        return to_spectrum(target, len(self._shape))

    def _solve(self, right_side: Tensor, regulariser: Tensor, steps: int) -> Tensor:
        problem = self._problem
        if self._filters is None or self._filters.regulariser is not regulariser:
            self._filters = _Filters(problem, regulariser)
        filters = self._filters
        from_prior = _times(filters.prior_gain, right_side)
        scene = _times(filters.gain, self._spectrum).add_(from_prior)
        if problem.evidence is not None and steps:
            with torch.no_grad():
                misfit = (problem.transfer * scene).sub_(self._spectrum)
                if problem.error.spectrum is not None:
                    misfit = _times(1 / problem.error.spectrum, misfit)
                self._inpaint(problem.evidence, from_spectrum(misfit, self._shape), filters, steps)
            self._spectrum = self._target()
            scene = _times(filters.gain, self._spectrum).add_(from_prior)
        return from_spectrum(scene, self._shape)

    @cached_property
    def _freedom(self) -> tuple[Tensor, Tensor | None]:
        """How freely each pixel of z moves, and what ties it to b, if any weight is partial."""
        assert self._problem.evidence is not None
        weight = self._problem.evidence.weight
        free = 1 - weight
        if not (free * weight).max() > 0:
            return free, None
        return free.sqrt(), (weight / free).where(free > 0, 0)

    def _inpaint(
        self, evidence: Evidence, residual: Tensor, filters: "_Filters", steps: int
    ) -> None:
        """Conjugate gradients on the pixels that are free to move, then back within the bounds."""
        filled, (free, precision) = self.blurred.clone(), self._freedom
        if precision is not None:
            residual.addcmul_(precision, self._problem.observation - filled)
        if evidence.floor is not None:
            free = free * ((filled > evidence.floor) | (residual > 0))
        if evidence.ceiling is not None:
            free = free * ((filled < evidence.ceiling) | (residual < 0))
        direction, former, tiny = None, None, torch.finfo(filled.dtype).tiny
        for done in range(1, steps + 1):
            preconditioned = self._filter(filters.preconditioner, residual * free).mul_(free)
            energy = self._inner(residual, preconditioned)
            if direction is not None and former is not None:
                preconditioned.addcmul_(energy / former.clamp_min(tiny), direction)
            direction, former = preconditioned, energy
            curved = self._filter(filters.curvature, direction)
            if precision is not None:
                curved.addcmul_(precision, direction)
            length = energy / self._inner(direction, curved).clamp_min(tiny)
            filled.addcmul_(length, direction)
            if done < steps:
                residual.addcmul_(length, curved, value=-1)
        self.blurred = evidence.bounded(filled)

    def _filter(self, response: Tensor, image: Tensor) -> Tensor:
        CALLS.add()
        return from_spectrum(_times(response, to_spectrum(image, len(self._shape))), self._shape)

    def _inner(self, first: Tensor, second: Tensor) -> Tensor:
        """One for each channel, unless the noise ties the channels together."""
        spectrum = self._problem.error.spectrum
        start = 1 if spectrum is not None and len(spectrum) == 2 else 2
        return (first * second).sum(tuple(range(start, first.ndim)), keepdim=True)


class _Filters:
    """The half spectra that follow from one R, each with one part or two, as N has."""

    def __init__(self, problem: Deconvolution, regulariser: Tensor) -> None:
        self.regulariser, noise = regulariser, problem.error.spectrum
        if noise is None:
            self._inverse = self.prior_gain = 1 / (problem.transfer_power + regulariser)[None]
        else:
            self._inverse = 1 / (problem.transfer_power + regulariser * noise)
            self.prior_gain = self._inverse * noise
        self.gain = problem.transfer.conj() * self._inverse

    @cached_property
    def curvature(self) -> Tensor:
        return (self.regulariser * self._inverse).to(self.gain.dtype)

    @cached_property
    def preconditioner(self) -> Tensor:
        """The curvature's inverse over the whole canvas, which is wrong only near known pixels."""
        return (1 / (self.curvature.real + _DAMPING)).to(self.gain.dtype)


def _times(response: Tensor, spectrum: Tensor) -> Tensor:
    """Filter by one part, or the channels' mean by the first and their differences by a second."""
    if len(response) == 1:
        return response[0] * spectrum
    total = reduce(torch.add, spectrum.split(1, 1))  # Several times faster than `sum`, if complex.
    return (response[1] * spectrum).addcmul_((response[0] - response[1]) / spectrum.shape[1], total)
