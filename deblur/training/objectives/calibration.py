"""Fit the calibration to what the candidates of whole simulated photographs really gain."""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from deblur.diagnosis.blind.candidate import Candidate
from deblur.diagnosis.blind.estimate import proposed
from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.scoring.calibration import Calibration
from deblur.diagnosis.blind.scoring.features import Features
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.defects.detect import Defects
from deblur.files.given import loaded
from deblur.formation.raster import Raster
from deblur.ground.options import Options
from deblur.priors.packaged import packaged
from deblur.restoration.pipeline import restore_image
from deblur.training.descent import Loss, replayed
from deblur.training.objectives.shots import aligned
from deblur.training.pool import Pool
from deblur.training.simulator.blurs import convolution
from deblur.training.simulator.exposure import Exposures, expose, in_depth, in_motion
from deblur.training.simulator.kernels import any_blur
from deblur.training.simulator.sampler import Sampler
from deblur.training.simulator.scene import Scene

SIDE = 336
"""Of a photograph, in pixels."""

_DEPTH_SHARE, _MOTION_SHARE, _STILL_SHARE, _USES = 0.2, 0.1, 0.35, 120
_GAINS = -2.0, 8.0  # Decibels. Nothing hangs on how ruinous a ruinous candidate is.
_RANKING_WEIGHT = 2.0  # Of the differences within a case, which choose, against the gains.
_WEIGHT_DECAY = 0.01  # Cases are few, and simulated, so the function is kept nearly linear.
_UNSEEN_ERROR = 3e-5  # A mean square, at unit range.
_BORDER = 24  # Pixels that are not scored.


class Trial(NamedTuple):
    """The facts of each of a photograph's candidates, and its gain in decibels."""

    facts: Tensor
    gains: Tensor


def new(_: Pool) -> Calibration:
    """With no weights learnt, but the packaged scale for each fact."""
    network = Calibration()
    scales = packaged(Calibration, "calibration", torch.device("cpu")).named_buffers()
    network.load_state_dict(copy.deepcopy(dict(scales)), strict=False)
    return network


def loss_of(network: Calibration, random: Generator, pool: Pool, batch: int) -> Loss:
    """Of trials that are replayed often, since each takes a whole estimate."""
    batches = replayed(random, trials(random, pool), batch, _USES)
    return lambda _: torch.stack([error(network, each) for each in next(batches)]).mean()


def error(network: Calibration, trial: Trial) -> Tensor:
    """Huber's loss of the gains, and of their differences."""
    misses = network(trial.facts) - trial.gains
    own, zeros = misses - misses.mean(), torch.zeros_like(misses)
    decay = _WEIGHT_DECAY * sum(each.square().sum() for each in network.hidden.parameters())
    return smooth_l1_loss(misses, zeros) + _RANKING_WEIGHT * smooth_l1_loss(own, zeros) + decay


@torch.no_grad()
def trials(random: Generator, pool: Pool, side: int = SIDE) -> Iterator[Trial]:
    """In grey, which takes half the time. A picture that is plainly sharp has no candidates."""
    while True:
        shots = _photographed(Sampler(random, 1, torch.device("cpu")), pool, side)
        raster = Raster((255 * shots.blurred[0]).round().byte(), 255.0, torch.device("cpu"))
        survey = Survey(Defects.of(raster, None, None).under(None).observation, raster.whole)
        if not (blur_map := BlurMap.of(survey)).is_plainly_sharp:
            features = Features(survey, blur_map)
            candidates, sharp = proposed(features, side // 4), shots.sharp[0, 0].clamp(0, 1)
            gains = np.clip([_gain(each, raster, sharp) for each in candidates], *_GAINS)
            facts = features.facts(candidates, features.subject is not None)
            yield Trial(facts, torch.from_numpy(gains).float())


def _photographed(draw: Sampler, pool: Pool, side: int) -> Exposures:
    if (kind := draw.random.random()) < _DEPTH_SHARE:
        return in_depth(draw, pool, side, 1)
    longest = round(math.exp(draw.random.uniform(math.log(9), math.log(side / 4)))) | 1
    if kind < _DEPTH_SHARE + _MOTION_SHARE:
        return in_motion(draw, pool, side, 1, longest)[0]
    if kind < _DEPTH_SHARE + _MOTION_SHARE + _STILL_SHARE:  # What only looks blurred.
        scene = Scene.drawn(draw, pool, side, 1, (1.0,), bokeh=0.6, slanted=0.4)
        return expose(draw, scene, [lambda layer: layer] * 2, side)
    # A truth that is soft all over would count a right restoration as harm.
    scene = Scene.drawn(draw, pool, side + longest - 1, 1, bokeh=0)
    return expose(draw, scene, [convolution([any_blur(draw.random, longest)])], side)


def _gain(candidate: Candidate, raster: Raster, sharp: Tensor) -> float:
    """Of the real, verified restoration."""
    given = loaded(Options(kernel=candidate.field or candidate.kernel, verify=True))

    def decibels(image: Raster) -> float:
        scene = image.read(image.whole)[0]
        misses = (scene - aligned(sharp, scene))[_BORDER:-_BORDER, _BORDER:-_BORDER]
        return 10 * math.log10(misses.square().mean() + _UNSEEN_ERROR)

    return decibels(raster) - decibels(restore_image(raster, given).image)
