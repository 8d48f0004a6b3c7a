"""Train the kernel scorer on candidate kernels, and each one's true restoration error."""

import math
from collections import deque
from dataclasses import dataclass, replace
from itertools import chain, count, islice
from typing import Self

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.backbone import CELL
from deblur.diagnosis.blind.fitting.refining import RATIO, refined
from deblur.diagnosis.blind.proposers.search import grown
from deblur.diagnosis.blind.scoring.scorer import KernelScorer, inputs_of
from deblur.diagnosis.blind.view import View
from deblur.formation.highlights import separated
from deblur.formation.tone import Curve
from deblur.ground.devices import fast_precision
from deblur.priors.total_variation import TotalVariation
from deblur.training.descent import Loss, posed, replayed
from deblur.training.objectives.shots import Shot, aligned, draw_shots
from deblur.training.pool import Pool
from deblur.training.simulator.kernels import any_blur, mismeasured, mistaken

_SIDE, _SEARCHED_SIDE, _FRAMES = 136, 208, (19, 27, 35, 43, 49)
_SCENES, _USES = 6, 13
_LONGER_SHARE = 0.25  # Of the blurs, which outrun the support that is searched.
_NOISE_FLOOR = 0.008  # A deviation, added in quadrature to allow for kernel error.
_ITERATIONS, _HIGHLIGHT_ITERATIONS = 7, 16
_KERNELS_PER_SET, _CROP = 3, 96
_ERROR_FLOOR = 3e-5  # A squared error too small to see.
_OUTLIER_RATIO = 8.0  # True over predicted error, beyond which the loss is linear in its log.
_RANKING_WEIGHT = 3.0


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
        scenes = _restored(shot.view, candidates, shot.curve)
        scenes = scenes.clamp(-0.1, max(1.0, float(shot.sharp.max())))
        errors = torch.stack([(scene - aligned(shot.sharp, scene)) ** 2 for scene in scenes])
        return cls(planes.half(), facts, avg_pool2d(errors, CELL))


def loss_of(scorer: KernelScorer, random: Generator, pool: Pool, batch: int) -> Loss:
    """Each step takes a few kernels from each of `batch` candidate sets."""
    fresh = chain.from_iterable(_candidate_sets(random, pool) for _ in count())
    batches = replayed(random, fresh, batch, _USES)

    def loss(_: int) -> Tensor:
        crops = zip(*(_cropped(random, each) for each in next(batches)), strict=True)
        return _loss(scorer, *map(torch.cat, crops))

    return loss


@torch.no_grad()
def _candidate_sets(random: Generator, pool: Pool) -> list[CandidateSet]:
    """Blind estimates of one blur and perturbed kernels, on a few scenes."""
    frame = int(random.choice(_FRAMES))
    is_longer = random.random() < _LONGER_SHARE
    kernel = any_blur(random, round(frame * random.uniform(1.3, 2) if is_longer else frame) | 1)
    view = draw_shots(random, pool, _SEARCHED_SIDE, [kernel])[0].view
    levels = round(math.log(frame / 7, RATIO))
    estimates = grown([view, view.middle(_SIDE).in_linear_light()], frame, levels)
    sets = []
    for n, shot in enumerate(draw_shots(random, pool, _SIDE, [kernel] * _SCENES)):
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


def _restored(view: View, kernels: list[Tensor], curve: Curve | None) -> Tensor:
    """``(N, H, W)``, by total variation with a layer for lamps: a cheap stand-in for `restore`."""
    problem = view.problem(support.stacked(kernels), math.hypot(view.noise, _NOISE_FLOOR))
    layers = separated(replace(problem, curve=curve), _HIGHLIGHT_ITERATIONS)
    iterates = TotalVariation().iterate(layers.dim, layers.dim.observation)
    return layers.scene(problem.crop(deque(islice(iterates, _ITERATIONS), 1)[0].x))[:, 0]


def _cropped(random: Generator, candidates: CandidateSet) -> tuple[Tensor, ...]:
    """A few of the kernels, under one random crop, flip and rotation."""
    kernels, cells = len(candidates.facts), _CROP // CELL
    chosen = random.choice(kernels, _KERNELS_PER_SET, replace=kernels < _KERNELS_PER_SET)
    top, left = random.integers(0, candidates.errors.shape[-1] - cells + 1, 2)
    errors = candidates.errors[:, top : top + cells, left : left + cells][chosen]
    planes = candidates.planes[..., top * CELL :, left * CELL :][..., :_CROP, :_CROP][chosen]
    planes, errors = posed(random, planes, errors)
    return planes.float(), candidates.facts[chosen], errors


def _loss(scorer: KernelScorer, planes: Tensor, facts: Tensor, errors: Tensor) -> Tensor:
    """The Itakura–Saito loss r − log r of each cell, plus a pairwise ranking loss within each set.

    r is the true error over the predicted one, so that the best prediction is the mean error.
    """
    with fast_precision(planes.device):
        predicted: Tensor = scorer(planes, facts)
    truths = (errors + _ERROR_FLOOR).log()
    log_ratio = truths - predicted
    capped = log_ratio.clamp_max(math.log(_OUTLIER_RATIO))
    cells = capped.exp() * (1 + log_ratio - capped) - log_ratio
    misses = truths.flatten(1).logsumexp(1) - predicted.flatten(1).logsumexp(1)
    misses = misses.view(-1, _KERNELS_PER_SET)
    ranking = (misses - misses.roll(1, 1)).abs().log1p().mean()  # Gross errors need no exact order.
    return cells.mean() + _RANKING_WEIGHT * ranking
