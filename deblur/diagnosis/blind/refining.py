"""Bring kernels that are roughly right to sub-pixel detail and faint tails."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.cartoon import cartoon, smooth_scene, with_kernels
from deblur.diagnosis.blind.fitting import fit_exactly
from deblur.diagnosis.blind.view import View
from deblur.diagnosis.psf.trial import TrialRestoration
from deblur.kernels import gaussian
from deblur.operators.fourier import apply_filter, plane_shape, transfer_function
from deblur.priors.learned import LearnedPrior
from deblur.problems.deconvolution import Deconvolution
from deblur.problems.highlights import Layers
from deblur.problems.noise import Noise
from deblur.tone import Curve

LENS_SOFTNESS = 0.6
"""The deviation, in pixels, of the sharpest edge that a lens draws."""

_MARGIN = 5  # Room for a trail to grow.
_MOMENTUM = 0.5  # A scene absorbs most of its kernel's error, so plain steps are short.
_FAINT, _ISLAND = 0.01, 0.03
_EDGE_COST, _COST_PER_VARIANCE = 1.5e-4, 2.0
_LINEAR_ROUNDS, _TRIED_SIDE, _POLISHED_SIDE = 3, 384, 480
_LEARNED_ROUNDS, _LEAST_NOISE, _DOUBT, _MOST_SOFTNESS = 2, 0.008, 0.02, 0.85


def edge_cost(view: View) -> float:
    """The least at which a cartoon keeps out the noise."""
    return _EDGE_COST + _COST_PER_VARIANCE * view.noise**2


def refined(view: View, kernels: list[Tensor], rounds: int) -> list[Tensor]:
    """Against cartoons with ever finer edges."""
    batch = support.stacked(support.boxed(kernel, _MARGIN) for kernel in kernels)

    def scene_of(problem: Deconvolution, done: int) -> tuple[Tensor, Deconvolution]:
        cost = problem.observation.new_tensor(edge_cost(view) * (2 - done / rounds))
        _, problem = smooth_scene(problem, 4 * cost, 1 if done else 3)
        return cartoon(problem, cost), problem

    return _alternate(view.problem(batch, view.noise), batch, rounds, scene_of)


def finished(view: View, kernel: Tensor, scale: float, linear: bool | None) -> Tensor:
    """The winner's last rounds, in the light that was blurred; None tries both."""
    if view.curve is not None and linear is not False:
        lit = view.in_linear_light()
        rival, part = refined(lit, [kernel], _LINEAR_ROUNDS)[0], view.middle(_TRIED_SIDE)
        if linear or _clutter(part, rival, part.curve) < _clutter(part, kernel, None):
            view, kernel = lit, rival
    part = view.middle(max(_POLISHED_SIDE, 5 * support.extent(kernel)))
    return _polished(part, kernel, support.lens_softness(kernel, _MOST_SOFTNESS / scale**0.5))


def softened(scene: Tensor, width: float) -> Tensor:
    """Under a Gaussian of that deviation, if it is not zero."""
    if not width:
        return scene
    return apply_filter(scene, transfer_function(gaussian(width).to(scene), plane_shape(scene)))


def _clutter(view: View, kernel: Tensor, curve: Curve | None) -> float:
    problem = view.problem(kernel[None, None], max(view.noise, _LEAST_NOISE))
    return TrialRestoration(Layers(replace(problem, curve=curve))).hyper_laplacian_cost


def _polished(view: View, kernel: Tensor, softness: float) -> Tensor:
    """Against the learned prior's scene; a cartoon's edges are sharper than any real ones.

    Any prior sharpens edges beyond what a lens draws, and the kernel thickens to match. So the
    last round gives the scene that `softness` back.
    """
    batch = support.stacked([support.boxed(kernel, _MARGIN)])
    noise = Noise.white(max(view.noise, _LEAST_NOISE)).with_kernel_error(_DOUBT)

    def scene_of(problem: Deconvolution, done: int) -> tuple[Tensor, Deconvolution]:
        start, problem = smooth_scene(problem, 20 * edge_cost(view), 4)
        scene = deque(LearnedPrior().iterate_from(problem, start), 1)[0]
        is_last = done == _LEARNED_ROUNDS - 1
        return softened(scene, softness * is_last), problem.completed_by(scene)

    problem = view.problem(batch, noise)
    return _alternate(problem, batch, _LEARNED_ROUNDS, scene_of)[0]


def _alternate(
    problem: Deconvolution,
    kernels: Tensor,
    rounds: int,
    scene_of: Callable[[Deconvolution, int], tuple[Tensor, Deconvolution]],
) -> list[Tensor]:
    ahead = kernels
    for done in range(rounds):
        scene, problem = scene_of(with_kernels(problem, ahead), done)
        fitted = fit_exactly(problem, scene, ahead)
        smooth, typical = support.smoothed(fitted, 0.6)
        pairs = zip(fitted[:, 0], (smooth > _FAINT * typical)[:, 0], strict=True)
        former, kernels = kernels, support.stacked(support.pruned(*p, _ISLAND) for p in pairs)
        ahead = kernels.lerp(former, -_MOMENTUM).relu_()
        ahead /= ahead.sum((-2, -1), keepdim=True)
    return [support.reframed(kernel) for kernel in kernels[:, 0]]
