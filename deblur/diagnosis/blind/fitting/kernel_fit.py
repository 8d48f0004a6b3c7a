"""``(N, 1, S, S)`` kernels, given scenes. They are fitted on the device, and kept on the CPU."""

from collections.abc import Callable

import torch
from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.feasibility.operators.fourier import (
    apply_filter,
    fast_length,
    from_spectrum,
    plane_shape,
    to_spectrum,
    transfer_function,
)
from deblur.feasibility.operators.gradient import gradient, gradient_power
from deblur.formation.deconvolution import Deconvolution

STRONG_SHARE = 0.1
"""Of a scene's edges. Weaker ones are less often where the restoration puts them."""

_SEEN = 0.75  # An edge counts if this much of its blur was recorded.
_STRIDE = 7  # Thresholds are read from every so many edges.
_RESIDUAL_STEPS, _SHADING, _SMOOTHNESS = 50, 0.04, 0.04
# Light costs this much far from the trail, and half as much where the trail is this faint.
_STRAY_COST, _FAINT_TRAIL, _TRAIL_WIDTH = 0.7, 0.015, 1.5
_LARGEST_SUM = 1.15  # A limit removes haze; one of exactly 1 would remove faint tails too.


def fit_to_residual(
    problem: Deconvolution,
    scene: Tensor,
    kernels: Tensor,
    smoothing: float = 1.0,
    share: float = STRONG_SHARE,
) -> Tensor:
    """Correct the kernels by what they leave unexplained at that `share` of the edges."""
    gram, target = _residual_equations(problem, scene, kernels.shape[-1], share)
    scale = gram.mean((-2, -1), keepdim=True).clamp_min(1e-12)
    gram = gram / scale + smoothing * _roughness(gram)
    step = 1 / gram.amax((-2, -1), keepdim=True)
    descent, push = 1 - step * gram, step * (target / scale - _stray_cost(kernels).to(gram))
    return _non_negative(lambda ahead: _times(descent, ahead) + push, kernels.to(gram)).cpu()


def _residual_equations(
    problem: Deconvolution, scene: Tensor, side: int, share: float
) -> tuple[Tensor, Tensor]:
    """The half spectra of that fit's normal matrices, and the right-hand sides."""
    field = _seen_edges(problem, scene)
    strength = torch.addcmul(field[0].square(), field[1], field[1])
    sample = strength.flatten(1)[:, ::_STRIDE]
    threshold = sample.topk(max(1, int(share * sample.shape[1])), sorted=False).values
    sharp = to_spectrum(field.mul_(strength.gt_(threshold.amin(1)[:, None, None, None])))
    unexplained = to_spectrum(_known_edges(problem, problem.observation - problem.blur(scene)))
    # An ℓ0 scene lacks the true one's shading, which a wide haze in the kernel would imitate.
    emphasis = gradient_power(scene)
    emphasis /= emphasis + _SHADING
    energy = _correlated(sharp, sharp) * emphasis
    cross = _correlated(sharp, unexplained) * emphasis + energy * problem.transfer
    return _normal_equations(energy, cross, side)


def _roughness(gram: Tensor) -> Tensor:
    """What a kernel pays for not being smooth, on the half spectrum of a normal matrix."""
    return _SMOOTHNESS * gradient_power(gram.new_empty(gram.shape[-2], gram.shape[-2]))


def _stray_cost(kernels: Tensor) -> Tensor:
    """What light costs at each pixel: more, the further from the present trail."""
    trail, typical = support.smoothed(kernels, _TRAIL_WIDTH)
    return _STRAY_COST * typical / (1 + trail / (_FAINT_TRAIL * typical))


def _non_negative(descend: Callable[[Tensor], Tensor], kernels: Tensor) -> Tensor:
    """Accelerate a gradient step, and project onto the kernels that are not too bright."""
    ahead, level = kernels, torch.zeros_like(_total(kernels))
    for n in range(_RESIDUAL_STEPS):
        moved = descend(ahead)
        # One Newton step on the level that brings the sum down to its limit.
        above = (moved - level).relu_()
        level = (level + (_total(above) - _LARGEST_SUM) / _total(above.sign()).clamp_min(1)).relu_()
        former, kernels = kernels, moved.sub_(level).relu_()
        ahead = kernels.lerp(former, -n / (n + 3))
    return kernels


def _seen_edges(problem: Deconvolution, scene: Tensor) -> Tensor:
    """The scene's gradient, where most of its blur was recorded."""
    assert problem.evidence is not None
    seen = apply_filter(problem.evidence.weight, problem.transfer.conj()).gt_(_SEEN)
    return gradient(scene).mul_(seen)


def _known_edges(problem: Deconvolution, image: Tensor) -> Tensor:
    """An image's gradient between recorded pixels."""
    assert problem.evidence is not None
    known = problem.evidence.weight
    return gradient(image).mul_(torch.stack((known.roll(-1, -2), known.roll(-1, -1))) * known)


def _correlated(first: Tensor, second: Tensor) -> Tensor:
    """The cross spectrum of two gradients, summed over both directions."""
    conjugate = first.conj_physical()
    return (conjugate[0] * second[0]).addcmul_(conjugate[1], second[1])


def _normal_equations(energy: Tensor, cross: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """From half spectra at the image's size to one at twice the kernel's, and a right-hand side."""
    canvas = (fast_length(2 * side - 1),) * 2
    return transfer_function(_lags(energy, side - 1), canvas).real, _lags(cross, side // 2)


def _lags(spectrum: Tensor, reach: int) -> Tensor:
    """Lags from −reach to reach of a circular correlation of even width."""
    height, width = spectrum.shape[-2], 2 * spectrum.shape[-1] - 2
    offsets = torch.arange(-reach, reach + 1, device=spectrum.device)
    correlation = from_spectrum(spectrum, (height, width))
    return correlation[..., offsets % height, :][..., offsets % width]


def _times(gram: Tensor, kernels: Tensor) -> Tensor:
    canvas, (height, width) = (gram.shape[-2],) * 2, plane_shape(kernels)
    return from_spectrum(torch.fft.rfft2(kernels, s=canvas).mul_(gram), canvas)[
        ..., :height, :width
    ]


def _total(values: Tensor) -> Tensor:
    return values.sum((-3, -2, -1), keepdim=True)
