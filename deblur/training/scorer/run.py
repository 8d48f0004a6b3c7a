"""Train the kernel scorer on candidate sets, which are simulated once and cached on disk."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from safetensors.torch import load_file, save
from torch import Tensor

from deblur.diagnosis.blind.backbone import CELL, fast_precision
from deblur.diagnosis.blind.scoring.scorer import KernelScorer
from deblur.files.disk import atomic_write
from deblur.training.descent import Budget, descend, posed
from deblur.training.pool import Pool
from deblur.training.scorer.candidates import CandidateSet, draw_candidate_sets

_KERNELS_PER_SET, _CROP = 3, 96
_ERROR_FLOOR = 3e-5  # A squared error too small to see.
_OUTLIER_RATIO = 8.0  # True over predicted error, beyond which the loss is linear in its log.
_RANKING_WEIGHT = 3.0
_CLOSE = 0.5  # Decibels.


def stored_candidate_sets(folder: Path, pool: Pool, seed: int, case: int) -> list[CandidateSet]:
    """The candidate sets of one case, simulated now unless `folder` has them."""
    path = folder / f"{seed}-{case}.safetensors"
    if not path.exists():
        drawn = enumerate(draw_candidate_sets(np.random.default_rng([seed, case]), pool))
        parts = {f"{n}/{k}": v.contiguous() for n, each in drawn for k, v in asdict(each).items()}
        with atomic_write(path) as file:
            file.write(save(parts))
    tensors, names = load_file(path), CandidateSet.__annotations__
    count = len(tensors) // len(names)
    return [CandidateSet(*(tensors[f"{n}/{name}"] for name in names)) for n in range(count)]


def fit(
    scorer: KernelScorer,
    sets: Sequence[CandidateSet],
    budget: Budget,
    rate: float = 1.0,
    batch: int = 8,
) -> None:
    """Each step takes a few kernels from each of `batch` candidate sets."""
    random = budget.random()

    def loss() -> Tensor:
        chosen = random.integers(len(sets), size=batch)
        crops = zip(*(_cropped(random, sets[index]) for index in chosen), strict=True)
        return _loss(scorer, *map(torch.cat, crops))

    descend(scorer, loss, budget, rate)


@torch.no_grad()
def selection_accuracy(scorer: KernelScorer, sets: Sequence[CandidateSet]) -> float:
    """How often the top-scored kernel is within half a decibel of the best."""
    picks = (int(scorer(x.planes.float(), x.facts).flatten(1).logsumexp(1).argmin()) for x in sets)
    gains = ([0.0, *each.gains] for each in sets)
    return float(
        np.mean([g[pick] >= max(g) - _CLOSE for pick, g in zip(picks, gains, strict=True)])
    )


def _cropped(random: Generator, candidates: CandidateSet) -> tuple[Tensor, ...]:
    """A few of the kernels, under one random crop, flip and rotation."""
    count, cells = len(candidates.facts), _CROP // CELL
    chosen = random.choice(count, _KERNELS_PER_SET, replace=count < _KERNELS_PER_SET)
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
