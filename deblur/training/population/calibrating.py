"""Fit the calibration to a population's trials, and measure the choices that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from deblur.diagnosis.blind.scoring.calibration import Calibration
from deblur.training.population.trials import Trial

GAINS = -2.0, 8.0
"""The decibels that are told apart. Nothing hangs on how ruinous a ruinous candidate is."""

# Of the differences within a case, which choose, against the gains themselves.
_RANKING_WEIGHT = 2.0
_WEIGHT_DECAY = 2.5  # Cases are few, and simulated, so the function is kept nearly linear.


@dataclass(frozen=True, eq=False)
class Table:
    """A row for each candidate of many trials; `cases` counts the trials."""

    facts: Tensor
    gains: Tensor
    cases: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, trials: Sequence[Trial]) -> Self:
        """By the packaged scorer."""
        facts = [each.features.facts(each.candidates) for each in trials if each.candidates]
        gains = torch.tensor([gain for each in trials for gain in each.gains]).clamp(*GAINS)
        cases = [n for n, each in enumerate(trials) for _ in each.candidates]
        return cls(torch.cat(facts), gains, torch.tensor(cases))


def fit(network: Calibration, table: Table, steps: int) -> None:
    """Minimise Huber's loss of the gains, and of their differences within each case."""
    network.mean.copy_(table.facts.mean(0))
    network.deviation.copy_(table.facts.std(0).clamp_min(0.1))
    optimiser = torch.optim.AdamW(
        [
            {"params": network.linear.parameters(), "weight_decay": 0},
            {"params": network.hidden.parameters(), "weight_decay": _WEIGHT_DECAY},
        ],
        lr=0.01,
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, steps)
    counts = table.cases.bincount()[table.cases]
    for _ in range(steps):
        misses = network(table.facts) - table.gains
        common = torch.zeros(int(table.cases.max()) + 1).index_add(0, table.cases, misses)
        own, zeros = misses - common[table.cases] / counts, torch.zeros_like(misses)
        loss = smooth_l1_loss(misses, zeros) + _RANKING_WEIGHT * smooth_l1_loss(own, zeros)
        optimiser.zero_grad()
        torch.autograd.backward(loss)
        optimiser.step()
        schedule.step()
