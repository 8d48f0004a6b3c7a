"""Whether a blur happened in linear light, as in a camera, or in the values as they are stored."""

import math

import torch

from deblur.diagnosis.psf.likelihood import fit_kernel
from deblur.diagnosis.psf.trial import Trial
from deblur.diagnosis.tone.levels import Levels
from deblur.ground.threads import concurrently

_OVERSHOOT = 0.1  # Noise added to floats takes them a little beyond black and white.
# The odds on linear light for a camera's file, in nats for each frequency. A camera adds contrast
# to sRGB's curve, which makes stored values look up to this much better than they are.
_CAMERA_PRIOR = 0.2
# The odds against it for deep samples with points of light. They are usually an astronomer's, and
# linear already; and taking the points out as highlights flatters the other choice by about this.
_STARS_PRIOR = 0.3
# The odds against it under white noise, which no camera leaves: that is a simulation, most often on
# stored values. A kernel with no zeros gives little sign either way, and it scatters by this much.
_SIMULATION_PRIOR = 0.03
# Highlights that only linear light takes out smooth its trial, whichever choice is right.
_HIGHLIGHTS_BIAS = 0.1
_EDGE_WEIGHT = 3.0  # Makes the two signs about equally strong.


def has_tone_curve(levels: Levels) -> bool:
    """A stated one that is not straight; or else sRGB, in colour or 8-bit pictures of that range.

    Deeper grey images that state none are measurements.
    """
    if levels.tone_table is not None:
        return not torch.allclose(levels.tone_table.diff(), levels.tone_table.diff().mean())
    inside = levels.least.min() > -_OVERSHOOT and levels.peak.max() < 1 + _OVERSHOOT
    eight_bits = len(levels.groups) in (1, 3) and levels.is_eight_bit
    return bool(inside and (eight_bits or (levels.colour and levels.peak.max() > 0.3)))


def was_linear(trial: Trial, levels: Levels, is_jpeg: bool) -> bool:
    """The wrong choice fills the kernel's zeros, and leaves ripples beside every strong edge.

    The likelihood sees the first, and the hyper-Laplacian prior the second. A camera is known by
    its JPEG, by a stated curve, or by overexposed lamps in noise that is not white.
    """
    linear, stored = concurrently(trial.restore, (True, False))
    has_lamps = [each.layers.highlights is not None for each in (linear, stored)]
    excess = _EDGE_WEIGHT * math.log(linear.hyper_laplacian_cost / stored.hyper_laplacian_cost)
    if has_lamps[0] == has_lamps[1]:  # Likelihoods of unlike data cannot be compared.
        first, second = (
            fit_kernel(each.blurred, trial.kernel, trial.noise, [1.0])[0]
            for each in (linear, stored)
        )
        excess += first.cost - second.cost
    if is_jpeg or levels.tone_table is not None or (all(has_lamps) and not trial.white):
        return excess < _CAMERA_PRIOR
    if has_lamps[0] and not levels.is_eight_bit:
        return excess < -_STARS_PRIOR
    if has_lamps[0] and not has_lamps[1]:
        return excess < -_HIGHLIGHTS_BIAS
    return excess < -_SIMULATION_PRIOR * trial.white
