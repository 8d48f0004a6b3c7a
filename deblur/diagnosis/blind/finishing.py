"""What is too slow to do for every candidate, and is done for the one that is chosen."""

from collections import deque
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.fitting.kernel_fit import STRONG_SHARE, fit_to_residual
from deblur.diagnosis.blind.linear import with_kernels
from deblur.diagnosis.blind.proposers.defocus import with_uncertain_radii
from deblur.diagnosis.blind.verdict import Estimate
from deblur.diagnosis.blind.view import Survey, View
from deblur.feasibility import kernels
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.noise import Noise
from deblur.priors.learned import LearnedPrior, with_initial_estimate
from deblur.priors.network import FEWEST_STEPS

_ROUNDS, _START_ITERATIONS = 3, 6
_SIDES = 440, 640  # Pixels, of the smallest and the largest view.
_MOMENTUM = 0.7  # A scene absorbs most of its kernel's error, so plain steps are short.
_LEAST_NOISE, _KERNEL_ERROR = 0.004, 0.008  # What the prior is told.
# An area in pixels. A kernel that covers less has steeper sides, and is smoothed less.
_BROAD = 80
_MOST_EDGES = 0.4  # As a share.
_CORRECTED = 0.85  # A fit that is less like its start has gone astray, as among clipped lamps.
_SOFTNESSES = (0.9, 0.8, 0.7, 0.6, 0.5, 0.35)  # Deviations in pixels that a lens may have.
_THINNING_STEPS, _THINNING_ERROR = 30, 0.04


def finished(survey: Survey, found: Estimate) -> Estimate:
    """With the best kernel that its candidate can give."""
    if found.unfinished is None:
        return found
    best = _improved(survey, found.unfinished)
    return replace(found, kernel=best.kernel, field=best.field, unfinished=None)


def _improved(survey: Survey, candidate: Candidate) -> Candidate:
    """A shake is fitted to the learned prior's scene, and thinned; a lens's radii are blended."""
    if (field := candidate.field) is not None and candidate.source is Source.DEFOCUS:
        return replace(candidate, field=with_uncertain_radii(field))
    if (field := candidate.field) is not None and candidate.source is Source.LOCAL:
        parts = [thinned(kernels.trimmed(each)) for each in field.kernels]
        field = VaryingBlur(parts, field.weights, field.shape)
        return Candidate.varying(field, candidate.name, candidate.source)
    if (trail := candidate.trail) is None:
        return candidate
    kernel = _fitted_to_prior(trail.view(survey, *_SIDES), trail.kernel)
    if support.likeness(kernel, trail.kernel) > _CORRECTED:
        trail = replace(trail, kernel=kernel)
    return replace(candidate, kernel=support.reframed(thinned(trail.at(1))))


def _fitted_to_prior(view: View, kernel: Tensor) -> Tensor:
    """By least squares, which has not the networks' bias toward a trail's bright parts."""
    latest = ahead = support.boxed(kernel, 5)[None, None]
    noise = Noise.white(max(view.noise, _LEAST_NOISE)).with_kernel_error(_KERNEL_ERROR)
    problem, scene = with_initial_estimate(view.problem(latest, noise), _START_ITERATIONS)
    prior = LearnedPrior(precision="int8", steps=FEWEST_STEPS)
    smoothing = min(1, (_BROAD * float(kernel.square().sum())) ** -2)
    # A smaller view has fewer strong edges. It uses weaker ones too; or, if tiny, more rounds.
    rounds, share = _ROUNDS, STRONG_SHARE * max(1, _SIDES[0] ** 2 / view.grey.numel())
    if max(view.grey.shape) < _SIDES[0] / 2:
        rounds, share = 2 * _ROUNDS, STRONG_SHARE
    for _ in range(rounds):
        problem = with_kernels(problem, ahead)
        scene = deque(prior.iterate_from(problem, scene), 1)[0]
        problem = problem.completed_by(scene)
        fitted = fit_to_residual(problem, scene, ahead, smoothing, min(share, _MOST_EDGES))
        former, latest = latest, support.without_haze(fitted[0, 0])[None, None]
        ahead = latest.lerp(former, -_MOMENTUM).relu_()
        ahead /= ahead.sum()
    return support.reframed(latest[0, 0])


def thinned(kernel: Tensor) -> Tensor:
    """Without the softness that a fit takes from the scene's edges and adds to the kernel.

    That is the widest Gaussian under which a thinner kernel, from Richardson–Lucy, gives this one.
    """
    values = np.pad(kernel.numpy(), 3)
    for width in _SOFTNESSES:
        down, along = (gaussian_filter1d(np.eye(n), width, mode="constant") for n in values.shape)
        thin = values.copy()
        for _ in range(_THINNING_STEPS):
            thin *= down @ (values / (down @ thin @ along + 1e-9)) @ along
        if np.linalg.norm(down @ thin @ along - values) < _THINNING_ERROR * np.linalg.norm(values):
            return torch.from_numpy(thin[3:-3, 3:-3] / thin.sum())
    return kernel
