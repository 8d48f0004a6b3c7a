"""The linear deconvolution that the networks of a blind estimate look at."""

from dataclasses import replace

import torch
from torch import Tensor

from deblur.feasibility.operators.fourier import plane_shape, to_spectrum, transfer_function
from deblur.feasibility.operators.gradient import gradient_adjoint, gradient_power
from deblur.formation.data_fit import DataFit
from deblur.formation.deconvolution import Deconvolution

_SMOOTHING, _SMOOTHING_PER_VARIANCE, _FILL_STEPS = 0.004, 100.0, 5


def with_kernels(problem: Deconvolution, kernels: Tensor) -> Deconvolution:
    """The same observations under other kernels of the same size."""
    canvas = problem.observation
    return replace(problem, transfer=transfer_function(kernels.to(canvas), plane_shape(canvas)))


def smooth_scene(
    problem: Deconvolution, weight: float | Tensor, steps: int, guide: Tensor | None = None
) -> tuple[Tensor, Deconvolution]:
    """Minimise ‖Ax − b‖² + weight·‖∇x − g‖²; and the problem, with a better guess at lost pixels.

    The `guide` g is ``(N, 2, H, W)``, and zero by default.
    """
    fit, canvas = DataFit(problem), problem.observation
    if guide is None:
        pull = torch.zeros_like(problem.transfer)
    else:
        pull = to_spectrum(weight * gradient_adjoint(guide.transpose(0, 1))[:, None])
    scene = fit(pull, weight * gradient_power(canvas), steps, canvas)
    return scene, replace(problem, observation=fit.blurred)


def first_scene(problem: Deconvolution, noise: float) -> tuple[Tensor, Deconvolution]:
    """With so little smoothing that it hides none of a wrong kernel's ringing."""
    return smooth_scene(problem, _SMOOTHING + _SMOOTHING_PER_VARIANCE * noise**2, _FILL_STEPS)
