"""From the evidence for a candidate to the decibels that its verified restoration should gain."""

import torch
from torch import Tensor, nn

from deblur.diagnosis.blind.scoring.features import FACTS
from deblur.priors.packaged import packaged

_HIDDEN = 24


class Calibration(nn.Module):
    """One hidden layer and a linear path, on standardised ``(N, FACTS)`` facts."""

    mean: Tensor
    deviation: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(FACTS))
        self.register_buffer("deviation", torch.ones(FACTS))
        self.linear = nn.Linear(FACTS, 1)
        self.hidden = nn.Sequential(nn.Linear(FACTS, _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, 1))

    def forward(self, facts: Tensor) -> Tensor:
        standard = (facts - self.mean) / self.deviation
        gains: Tensor = self.linear(standard) + self.hidden(standard)
        return gains[:, 0]


def expected_gains(facts: Tensor) -> list[float]:
    """By the packaged weights."""
    gains: list[float] = packaged(Calibration, "calibration", facts.device)(facts).tolist()
    return gains
