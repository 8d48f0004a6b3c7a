"""The kernel scorer's training data: candidate kernels, and each one's true restoration error."""

import math
from collections import deque
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.backbone import CELL
from deblur.diagnosis.blind.fitting.refining import RATIO, refined
from deblur.diagnosis.blind.proposers.search import grown
from deblur.diagnosis.blind.scoring.scorer import inputs_of
from deblur.diagnosis.blind.view import View
from deblur.feasibility.operators.fourier import (
    frequencies,
    from_spectrum,
    plane_shape,
    to_spectrum,
)
from deblur.formation.highlights import separated
from deblur.formation.tone import Curve
from deblur.priors.total_variation import TotalVariation
from deblur.training.blurs import mismeasured, mistaken
from deblur.training.pool import Pool
from deblur.training.shots import Shot, draw_kernel, draw_shot

_SIDE, _SEARCHED_SIDE, _FRAMES = 136, 208, (19, 27, 35, 43, 49)
_OTHER_SCENES = 5
_LONGER_SHARE = 0.25  # Of the blurs, which outrun the support that is searched.
_NOISE_FLOOR = 0.008  # A deviation, added in quadrature to allow for kernel error.
_ITERATIONS, _HIGHLIGHT_ITERATIONS = 7, 16


@dataclass(frozen=True, eq=False)
class CandidateSet:
    """The scorer's input planes and scalars for each kernel, a delta first; and each cell's MSE."""

    planes: Tensor
    facts: Tensor
    errors: Tensor

    @classmethod
    def of(cls, shot: Shot, candidates: list[Tensor]) -> Self:
        """Restore the shot with each kernel, by total variation."""
        candidates = [support.point(), *map(support.reframed, candidates)]
        planes, facts = inputs_of(shot.view, candidates)
        scenes = restored(shot.view, candidates, shot.curve)
        scenes = scenes.clamp(-0.1, max(1.0, float(shot.sharp.max())))
        errors = torch.stack([(scene - aligned(shot.sharp, scene)) ** 2 for scene in scenes])
        return cls(planes.half(), facts, avg_pool2d(errors, CELL))

    @property
    def gains(self) -> list[float]:
        """Each kernel's gain over the delta, in decibels."""
        totals = 10 * self.errors.mean((1, 2)).add(1e-8).log10()
        return [float(gain) for gain in totals[0] - totals[1:]]


@torch.no_grad()
def draw_candidate_sets(random: Generator, pool: Pool) -> list[CandidateSet]:
    """Blind estimates of one blur and perturbed kernels, on a few scenes."""
    frame = int(random.choice(_FRAMES))
    is_longer = random.random() < _LONGER_SHARE
    kernel = draw_kernel(random, round(frame * random.uniform(1.3, 2) if is_longer else frame) | 1)
    view = draw_shot(random, pool, _SEARCHED_SIDE, kernel).view
    levels = round(math.log(frame / 7, RATIO))
    estimates = grown([view, view.middle(_SIDE).in_linear_light()], frame, levels)
    sets = []
    for n in range(1 + _OTHER_SCENES):
        shot = draw_shot(random, pool, _SIDE, kernel)
        own = estimates[n % 2]
        if n > 1 and random.random() < 0.5:  # What this scene itself misleads the search into.
            own = refined(shot.view, support.reframed(own, 0, frame), 2)
        close = mismeasured(random, pad(kernel, [2] * 4)) if random.random() < 0.6 else kernel
        wrong = mistaken(random, kernel, frame)
        if is_longer or random.random() < _LONGER_SHARE:
            wrong = _piece(random, kernel)
        sets.append(CandidateSet.of(shot, [own, close, wrong]))
    return sets


def _piece(random: Generator, kernel: Tensor) -> Tensor:
    """Part of a trail, which gives sharp edges and leaves their ghosts."""
    row, column = random.choice(kernel.nonzero().numpy()).tolist()
    rows, columns = (torch.arange(side) for side in kernel.shape)
    distance = torch.hypot((rows[:, None] - row).float(), (columns - column).float())
    return support.pruned(kernel, distance < 1 + random.uniform(0.2, 0.6) * len(kernel), 0.05)


def restored(view: View, kernels: list[Tensor], curve: Curve | None) -> Tensor:
    """``(N, H, W)``, by total variation with a layer for lamps: a cheap stand-in for `restore`."""
    problem = view.problem(support.stacked(kernels), math.hypot(view.noise, _NOISE_FLOOR))
    layers = separated(replace(problem, curve=curve), _HIGHLIGHT_ITERATIONS)
    iterates = TotalVariation().iterate(layers.dim, layers.dim.observation)
    return layers.scene(problem.crop(deque(islice(iterates, _ITERATIONS), 1)[0].x))[:, 0]


def aligned(sharp: Tensor, scene: Tensor) -> Tensor:
    """`sharp` registered to `scene` by least squares, since a blind estimate has a free shift."""
    reach = len(sharp) // 5
    wide, inside = pad(sharp[None], [reach] * 4, mode="reflect")[0], torch.ones_like(scene)
    spectrum, shape = to_spectrum(wide), plane_shape(wide)
    placed, mask = (to_spectrum(pad(each, [reach] * 4)).conj() for each in (scene, inside))
    match = from_spectrum(2 * spectrum * placed - to_spectrum(wide.square()) * mask, shape)
    match = match.roll((reach, reach), (0, 1))[: 2 * reach + 1, : 2 * reach + 1]
    row, column = divmod(int(match[1:-1, 1:-1].argmax()), 2 * reach - 1)
    down = row + 1 - reach + _parabolic_peak(*match[row : row + 3, column + 1].tolist())
    along = column + 1 - reach + _parabolic_peak(*match[row + 1, column : column + 3].tolist())
    rows, columns = frequencies(wide)
    moved = spectrum * torch.exp(2j * torch.pi * (rows * down + columns * along))
    return from_spectrum(moved, shape)[reach:-reach, reach:-reach]


def _parabolic_peak(before: float, middle: float, after: float) -> float:
    return max(-0.5, min(0.5, (after - before) / max(2 * (2 * middle - before - after), 1e-9)))
