"""A kernel's scale, its error and a noise floor, from one likelihood of the image's spectrum.

The periodogram I is modelled as P = S·(|Kₛ|² + ε²·Eₛ) + N·(1 + γ·G) + φ²·H, where

- log S, the scene's, is a spline in log frequency plus one in direction;
- Kₛ is the kernel at scale s, and Eₛ its MTF² with the zeros filled;
- N is the measured noise, and G the low band, where the scene hid it and it may be too low;
- H is the band in which a camera's denoiser leaves a floor.

Fisher scoring lowers Whittle's Σ log P + I/P for each s. A prior keeps S from rising with
frequency, so that a kernel that is too wide cannot pass for such a scene.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from deblur.diagnosis.periodogram import Periodogram
from deblur.feasibility import kernels
from deblur.formation.noise import Noise, kernel_error_spectrum

SCALES = (1.0, 0.9, 0.81, 0.73, 0.66, 0.59, 0.52, 0.45, 0.38, 0.3, 0.2)

_FREQUENCIES, _STEPS = 2000, 12
_LOWEST_CYCLES = 2.5  # In a window; below this its trend leaks in.
_RADIAL_KNOTS, _ANGULAR_KNOTS = 7, 18
_USUAL_SLOPE = -2.5  # Of a scene's log power against log frequency.
# The prior, in nats for each frequency: on a slope's distance from the usual, on a slope above that
# of a star field's flat spectrum, and on each step between directions.
_UNUSUAL, _RISING, _UNEVEN = 4e-4, 1e-2, 2e-4
_ERROR_COST, _FLOOR_COST, _HIDDEN_COST = 0.1, 100.0, 0.002  # Likewise, on ε², φ² and γ.
_HIDDEN_BELOW = 0.2  # Cycles per pixel.
_DAMPING = 2e-5
_OUTLIER = 8.0  # Power beyond so many times the model's is a stripe in the scene, and counts less.
_DENOISED_FROM = 0.4  # Cycles per pixel.


@dataclass(frozen=True)
class KernelFit:
    """The best model at one `scale`.

    Attributes
    ----------
    cost
        In nats for each frequency.
    error, amplitude
        ε, and √S at 0.1 cycles per pixel. Their product is a `Noise.kernel_error`.
    floor
        φ, as a deviation.
    """

    scale: float
    cost: float
    error: float
    amplitude: float
    floor: float


def floor_shape(radius: Tensor) -> Tensor:
    """H, at these frequencies."""
    return 1 / (1 + (radius / _DENOISED_FROM) ** 4)


def fit_kernel(
    windows: Tensor, kernel: Tensor, noise: Noise, scales: Sequence[float] = SCALES
) -> list[KernelFit]:
    """At each scale, for ``(N, H, W)`` windows that a plain convolution has blurred."""
    spectrum, shape = Periodogram(windows), windows.shape[1:]
    chosen = _sampled(spectrum.radius.flatten(), min(shape))

    def sample(values: Tensor) -> Tensor:
        return values.flatten(-2)[..., chosen].float()

    responses = torch.stack([spectrum.response(kernels.rescaled(kernel, s)) for s in scales])
    response, filled = sample(responses), sample(kernel_error_spectrum(responses, shape))
    radius, angle, power = map(sample, (spectrum.radius, spectrum.angle, spectrum.power))
    model = _Model(radius, angle, power.clamp_min(1e-14), noise.at(radius)[0, 0].square())
    parameters, costs = model.fit(response, filled)
    near = (radius / 0.1).log().square().div(-0.1).softmax(0)
    amplitudes = (model.log_scene(parameters) @ near / 2).exp()
    errors, floors = (parameters[:, -3:-1] / 2).exp().T
    rows = torch.stack((costs, errors, amplitudes, floors), 1).tolist()
    return [KernelFit(scale, *row) for scale, row in zip(scales, rows, strict=True)]


def _sampled(radius: Tensor, side: int) -> Tensor:
    """Low frequencies are few, but hold the first zeros of a wide blur, so they come first."""
    band = ((radius > _LOWEST_CYCLES / side) & (radius < 0.5)).nonzero()[:, 0]
    draws = torch.rand(len(band), generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    return band[(draws * radius[band]).argsort()[:_FREQUENCIES]]


class _Model:
    """Each scale has a row of parameters: the splines' knots, then the logs of ε², φ² and γ."""

    def __init__(self, radius: Tensor, angle: Tensor, power: Tensor, noise: Tensor) -> None:
        self._power, self._noise, self._band = power, noise, floor_shape(radius)
        self._hidden = noise / (1 + (radius / _HIDDEN_BELOW) ** 4)
        logs = radius.log()
        spacing = float(logs.max() - logs.min()) / (_RADIAL_KNOTS - 1)
        knots, turns = (
            torch.arange(n, device="cpu").to(radius)[:, None]
            for n in (_RADIAL_KNOTS, _ANGULAR_KNOTS)
        )
        radial = (1 - ((logs - logs.min()) / spacing - knots).abs()).relu()
        away = (angle / math.pi * _ANGULAR_KNOTS - turns + 1) % _ANGULAR_KNOTS - 1
        self._basis = torch.cat((radial, (1 - away.abs()).relu()))
        self._usual = _USUAL_SLOPE * (radius / 0.1).log()
        unit = torch.eye(len(self._basis) + 3, device="cpu").to(radius)
        angular = unit[_RADIAL_KNOTS:-3]
        self._slopes = unit[:_RADIAL_KNOTS].diff(dim=0) / spacing
        self._size_costs = radius.new_tensor([_ERROR_COST, _FLOOR_COST, _HIDDEN_COST])
        self._steps = angular - angular.roll(1, 0)

    def log_scene(self, parameters: Tensor) -> Tensor:
        return (parameters[:, :-3] @ self._basis + self._usual).clamp(-40, 15)

    def fit(self, response: Tensor, filled: Tensor) -> tuple[Tensor, Tensor]:
        """The best parameters and their costs. A step that fails is halved."""
        signal = (self._power - self._noise).clamp_min(0).sum()
        level = (signal / (self._usual.exp() * response).sum(1)).clamp_min(1e-14).log()
        best = response.new_zeros(len(response), len(self._basis) + 3)
        best[:, :_RADIAL_KNOTS], best[:, -3] = level[:, None], math.log(0.1**2)
        best[:, -2] = self._noise.median().log() - 1
        parameters, least = best, torch.full_like(level, math.inf)
        for _ in range(_STEPS):
            cost, step = self._scored(parameters, response, filled)
            is_better, least = (cost < least)[:, None], torch.fmin(cost, least)
            best = parameters.where(is_better, best)
            parameters = (parameters + step).where(is_better, (parameters + best) / 2)
        return best, least

    def _scored(
        self, parameters: Tensor, response: Tensor, filled: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The costs, and a step of Fisher scoring."""
        scene, sizes = self.log_scene(parameters).exp(), parameters[:, -3:].exp()
        shapes = torch.broadcast_tensors(scene * filled, self._band, self._hidden)
        terms = sizes[..., None] * torch.stack(shapes, 1)
        model = scene * response + terms.sum(1) + self._noise
        ratio, signal = self._power / model, scene * response + terms[:, 0]
        misfit = ratio.clamp_max(_OUTLIER) + _OUTLIER * (ratio / _OUTLIER).clamp_min(1).log()
        jacobian = torch.cat((self._basis * signal[:, None], terms), 1) / model[:, None]
        prior_cost, prior_gradient, prior_curvature = self._prior(parameters)
        gradient = (jacobian * (ratio.clamp_max(_OUTLIER) - 1)[:, None]).mean(2) - prior_gradient
        information = jacobian @ jacobian.mT / len(self._power) + prior_curvature
        step = torch.linalg.solve(information, gradient).clamp(-2, 2)
        return (model.log() + misfit).mean(1) + prior_cost, step

    def _prior(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its cost, gradient and curvature."""
        rising = (parameters @ self._slopes.T + _USUAL_SLOPE).relu()
        sizes = pad(parameters[:, -3:].exp() * self._size_costs, (len(self._basis), 0))
        smooth = _UNUSUAL * self._slopes.T @ self._slopes + _UNEVEN * self._steps.T @ self._steps
        cost = (parameters @ smooth * parameters / 2 + sizes).sum(1)
        cost += _RISING / 2 * rising.square().sum(1)
        gradient = parameters @ smooth + sizes + _RISING * rising @ self._slopes
        curvature = _RISING * (self._slopes.T * rising.sign()[:, None]) @ self._slopes
        return cost, gradient, smooth + curvature + (sizes + _DAMPING).diag_embed()
