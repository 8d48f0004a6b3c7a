"""Latent images: a scene's edges, given a kernel."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from deblur.kernels import gaussian
from deblur.operators.fourier import (
    apply_filter,
    from_spectrum,
    plane_shape,
    to_spectrum,
    transfer_function,
)
from deblur.operators.gradient import gradient, gradient_adjoint, gradient_power
from deblur.problems.data_fit import DataFit
from deblur.problems.deconvolution import Deconvolution

Latent = Callable[[Deconvolution], tuple[Tensor, Deconvolution]]
"""Gives the scene of each image of a problem, and the problem with its unknown pixels guessed."""

LENS_SOFTNESS = 0.6
"""The deviation, in pixels, of the sharpest edge that a lens draws."""

_SMOOTHING_PER_EDGE, _FIRST_FILL_STEPS = 4, 3
_STEPS, _LARGEST_PENALTY = 8, 3.0
_PATCHES_PER_SIDE, _DARK = 40, 0.15


def with_kernels(problem: Deconvolution, kernels: Tensor) -> Deconvolution:
    """The same observations under other kernels of the same size."""
    canvas = problem.observation
    return replace(problem, transfer=transfer_function(kernels.to(canvas), plane_shape(canvas)))


def smooth_scene(
    problem: Deconvolution, weight: float | Tensor, steps: int
) -> tuple[Tensor, Deconvolution]:
    """Minimise ‖Ax − b‖² + weight·‖∇x‖²; and the problem, with a better guess at lost pixels."""
    fit, canvas = DataFit(problem), problem.observation
    scene = fit(torch.zeros_like(problem.transfer), weight * gradient_power(canvas), steps, canvas)
    return scene, replace(problem, observation=fit.blurred)


def l0_scene(
    problem: Deconvolution, weight: float | Tensor, dark: Tensor | None = None, fill_steps: int = 1
) -> tuple[Tensor, Deconvolution]:
    """The scenes with few edges: minimise ‖Ax − b‖² + weight·‖∇x‖₀ (Xu et al., 2011).

    Those that `dark` marks also expect black in most patches, which blur lifts (Wen et al., 2021).
    The problem's unknown pixels are first guessed anew, in so many steps.
    """
    _, problem = smooth_scene(problem, _SMOOTHING_PER_EDGE * weight, fill_steps)
    scene, roughness = problem.observation, gradient_power(problem.observation)
    data = problem.transfer.conj() * to_spectrum(scene)
    for step in range(_STEPS):
        penalty = 2 * weight * (_LARGEST_PENALTY / (2 * weight)) ** (step / (_STEPS - 1))
        if dark is not None and step:
            scene = _blackened(scene, dark)
        field = gradient(scene)
        field *= torch.addcmul(field[0].square(), field[1], field[1]).ge_(weight / penalty)
        right_side = to_spectrum(gradient_adjoint(field).mul_(penalty)).add_(data)
        inverse = (problem.transfer_power + roughness * penalty).reciprocal_()
        scene = from_spectrum(right_side.mul_(inverse), plane_shape(scene))
    return scene, problem


def l0_rounds(cost: float, count: int) -> list[Latent]:
    """With ever finer edges, whose cost falls from twice `cost`."""
    return [
        partial(l0_scene, weight=cost * (2 - n / count), fill_steps=1 if n else _FIRST_FILL_STEPS)
        for n in range(count)
    ]


def with_softness(latent: Latent, width: float) -> Latent:
    """Any prior sharpens edges beyond what a lens draws, and a kernel would thicken to match."""

    def soft(problem: Deconvolution) -> tuple[Tensor, Deconvolution]:
        scene, problem = latent(problem)
        return softened(scene, width), problem

    return soft


def softened(scene: Tensor, width: float) -> Tensor:
    """Under a Gaussian of that deviation, if it is not zero."""
    if not width:
        return scene
    return apply_filter(scene, transfer_function(gaussian(width).to(scene), plane_shape(scene)))


def _blackened(scene: Tensor, dark: Tensor) -> Tensor:
    patch = max(5, min(plane_shape(scene)) // _PATCHES_PER_SIDE)
    negated, places = max_pool2d(-scene, patch, ceil_mode=True, return_indices=True)
    minima = negated.neg_().masked_fill_(dark & (negated < _DARK), 0)
    return scene.flatten(2).scatter_(2, places.flatten(2), minima.flatten(2)).view_as(scene)
