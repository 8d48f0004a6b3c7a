"""A kernel's last rounds, against the learned prior's scene.

The edge network finds a trail, but leaves its bright parts too bright. A least-squares fit to a
full restoration has no such bias, though it can only correct a kernel that is nearly right.
"""

from collections import deque
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter
from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.kernel_fit import fit_to_residual
from deblur.diagnosis.blind.linear import first_scene, with_kernels
from deblur.diagnosis.blind.view import View
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import FEWEST_STEPS
from deblur.problems.highlights import smoothed
from deblur.problems.noise import Noise

_ROUNDS = 5
_MOMENTUM = 0.7  # A scene absorbs most of its kernel's error, so plain steps are short.
_LEAST_NOISE, _KERNEL_ERROR = 0.006, 0.02  # What the prior is told.
_SOFTNESSES = (0.9, 0.8, 0.7, 0.6, 0.5, 0.35)  # Deviations in pixels that a lens may have.
_THINNING_STEPS, _THINNING_ERROR = 30, 0.08


def polished(view: View, kernel: Tensor) -> Tensor:
    """At the view's own scale."""
    latest = ahead = support.boxed(kernel, 5)[None, None]
    noise = Noise.white(max(view.noise, _LEAST_NOISE)).with_kernel_error(_KERNEL_ERROR)
    problem, prior = view.problem(latest, noise), LearnedPrior(precision="int8", steps=FEWEST_STEPS)
    for done in range(1, _ROUNDS + 1):
        start, problem = first_scene(with_kernels(problem, ahead), view.noise)
        scene = deque(prior.iterate_from(problem, start), 1)[0]
        problem = problem.completed_by(scene)
        scene = smoothed(scene, _softness(latest)) if done == _ROUNDS else scene
        fitted = fit_to_residual(problem, scene, ahead)
        former, latest = latest, support.without_haze(fitted[0, 0])[None, None]
        ahead = latest.lerp(former, -_MOMENTUM).relu_()
        ahead /= ahead.sum()
    return support.reframed(latest[0, 0])


def _softness(kernel: Tensor) -> float:
    """What a prior takes from the scene's edges and adds to the kernel; it is given back.

    It is the widest Gaussian under which a thinner kernel, from Richardson–Lucy, gives this one.
    """
    values = np.pad(kernel[0, 0].numpy(), 3)
    for width in _SOFTNESSES:
        soften, thin = partial(gaussian_filter, sigma=width, mode="constant"), values.copy()
        for _ in range(_THINNING_STEPS):
            thin *= soften(values / (soften(thin) + 1e-9))
        if np.linalg.norm(soften(thin) - values) < _THINNING_ERROR * np.linalg.norm(values):
            break
    return width
