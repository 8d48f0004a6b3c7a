"""Bring kernels that are roughly right to sub-pixel detail and faint tails."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.alternation import alternate
from deblur.diagnosis.blind.fitting.kernel_fit import fit_to_residual
from deblur.diagnosis.blind.fitting.latent import (
    Latent,
    l0_rounds,
    smooth_scene,
    with_softness,
)
from deblur.diagnosis.blind.view import View
from deblur.diagnosis.psf.trial import TrialRestoration
from deblur.priors.learned import LearnedPrior
from deblur.problems.deconvolution import Deconvolution
from deblur.problems.highlights import Layers
from deblur.problems.noise import Noise
from deblur.tone import Curve

MOMENTUM = 0.5
"""A scene absorbs most of its kernel's error, so plain steps are short."""

FAINT = 0.01
"""The share of a kernel's typical value under which a fit to the residual is noise."""

_MARGIN = 5  # Room for a trail to grow.
_ISLAND = 0.03
_EDGE_COST, _COST_PER_VARIANCE, _START_SMOOTHING = 1.5e-4, 2.0, 20
_LINEAR_ROUNDS, _TRIED_SIDE, _POLISHED_SIDE, _SIDE_PER_KERNEL = 3, 384, 480, 5
_LEAST_NOISE, _KERNEL_ERROR, _MOST_SOFTNESS = 0.008, 0.02, 0.85


def edge_cost(view: View) -> float:
    """The least at which an ℓ0 scene keeps out the noise."""
    return _EDGE_COST + _COST_PER_VARIANCE * view.noise**2


@dataclass(frozen=True, eq=False)
class _Trails:
    """Independent kernels, each fitted to its residual. `kernels` run ahead of them."""

    latest: Tensor
    kernels: Tensor

    @classmethod
    def of(cls, kernels: list[Tensor]) -> Self:
        batch = support.stacked(support.boxed(kernel, _MARGIN) for kernel in kernels)
        return cls(batch, batch)

    def fitted(self, problem: Deconvolution, scene: Tensor) -> Self:
        fitted = fit_to_residual(problem, scene, self.kernels)
        smooth, typical = support.smoothed(fitted, 0.6)
        pairs = zip(fitted[:, 0], (smooth > FAINT * typical)[:, 0], strict=True)
        latest = support.stacked(support.pruned(*pair, _ISLAND) for pair in pairs)
        ahead = latest.lerp(self.latest, -MOMENTUM).relu_()
        return type(self)(latest, ahead / ahead.sum((-2, -1), keepdim=True))


def refined(view: View, kernels: list[Tensor], rounds: int) -> list[Tensor]:
    """Against ℓ0 scenes."""
    return _improved(view, kernels, view.noise, l0_rounds(edge_cost(view), rounds))


def finished(view: View, kernel: Tensor, scale: float, linear: bool | None) -> Tensor:
    """The winner's last rounds, in the light that was blurred; None tries both.

    They are against the learned prior's scene, since an ℓ0 scene's edges are too sharp.
    """
    if view.curve is not None and linear is not False:
        lit = view.in_linear_light()
        rival, part = refined(lit, [kernel], _LINEAR_ROUNDS)[0], view.middle(_TRIED_SIDE)
        if linear or _cost_of_edges(part, rival, part.curve) < _cost_of_edges(part, kernel, None):
            view, kernel = lit, rival
    view = view.middle(max(_POLISHED_SIDE, _SIDE_PER_KERNEL * support.extent(kernel)))

    def learned(problem: Deconvolution) -> tuple[Tensor, Deconvolution]:
        start, problem = smooth_scene(problem, _START_SMOOTHING * edge_cost(view), 4)
        scene = deque(LearnedPrior().iterate_from(problem, start), 1)[0]
        return scene, problem.completed_by(scene)

    softness = support.lens_softness(kernel, _MOST_SOFTNESS / scale**0.5)
    noise = Noise.white(max(view.noise, _LEAST_NOISE)).with_kernel_error(_KERNEL_ERROR)
    return _improved(view, [kernel], noise, [learned, with_softness(learned, softness)])[0]


def _cost_of_edges(view: View, kernel: Tensor, curve: Curve | None) -> float:
    problem = view.problem(kernel[None, None], max(view.noise, _LEAST_NOISE))
    return TrialRestoration(Layers(replace(problem, curve=curve))).hyper_laplacian_cost


def _improved(
    view: View, kernels: list[Tensor], noise: float | Noise, latents: Sequence[Latent]
) -> list[Tensor]:
    trails = _Trails.of(kernels)
    trails = alternate(view.problem(trails.kernels, noise), trails, latents)
    return [support.reframed(kernel) for kernel in trails.latest[:, 0]]
