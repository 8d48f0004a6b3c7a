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
from deblur.diagnosis.blind.fitting.refining import refined
from deblur.diagnosis.blind.proposers.multistart import METHODS, search
from deblur.diagnosis.blind.scoring.backbone import CELL
from deblur.diagnosis.blind.scoring.scorer import TILE, inputs_of
from deblur.diagnosis.blind.view import View
from deblur.operators.fourier import frequencies, from_spectrum, plane_shape, to_spectrum
from deblur.priors.total_variation import TotalVariation
from deblur.training.blurs import mismeasured, mistaken
from deblur.training.pool import Pool
from deblur.training.shots import Shot, draw_kernel, draw_shot

_SIDE, _OTHER_SIDE, _FRAMES = 184, 128, (19, 27, 35, 43, 49)
_METHODS_TRIED, _OTHER_SCENES = 4, 4
_NOISE_FLOOR = 0.008  # A deviation, added in quadrature to allow for kernel error.
_ITERATIONS, _ITERATIONS_WITH_LIGHTS = 8, 13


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
        problem = shot.view.problem(
            support.stacked(candidates), math.hypot(shot.view.noise, _NOISE_FLOOR)
        )
        iterates = TotalVariation().iterate(replace(problem, curve=shot.curve), problem.observation)
        count = _ITERATIONS_WITH_LIGHTS if shot.view.clipped.mean() > 0.003 else _ITERATIONS
        scenes = problem.crop(deque(islice(iterates, count), 1)[0].x)[:, 0]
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
    """Blind estimates of one blur and perturbed kernels, on its own scene and on others."""
    frame = int(random.choice(_FRAMES))
    kernel = draw_kernel(random, frame)
    shot = draw_shot(random, pool, _SIDE, kernel)
    sets, estimates = list[CandidateSet](), list[Tensor]()

    def rate(view: View, candidates: list[Tensor]) -> list[float]:
        sets.append(CandidateSet.of(shot.seen_as(view), candidates))
        estimates[:] = candidates
        # Noisy scores, so that the search visits what an imperfect scorer would lead it to.
        return [gain + random.normal(0, 0.7) for gain in sets[-1].gains]

    methods = [METHODS[index] for index in random.permutation(len(METHODS))[:_METHODS_TRIED]]
    best = search(shot.view, frame, methods, rate)[:2]
    better = refined(shot.view, best, 3)
    sets.append(CandidateSet.of(shot, [*better, mistaken(random, kernel, frame), kernel]))
    for _ in range(_OTHER_SCENES):
        other = draw_shot(random, pool, _OTHER_SIDE, kernel)
        own = (estimates + better)[random.integers(len(estimates + better))]
        close = mismeasured(random, pad(kernel, [2] * 4)) if random.random() < 0.6 else kernel
        sets.append(CandidateSet.of(other, [own, close, mistaken(random, kernel, frame)]))
    return [each for each in sets if each.planes.shape[-1] >= TILE]


def aligned(sharp: Tensor, scene: Tensor) -> Tensor:
    """`sharp` registered to `scene` by least squares, since a blind estimate has a free shift."""
    reach = len(sharp) // 8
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
