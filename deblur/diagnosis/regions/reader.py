"""A small network that reads each cell's straight motion from its cepstra."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from deblur.diagnosis.blind.backbone import layer
from deblur.diagnosis.regions.cepstra import ABOVE, PLANES, REACH, local_cepstra

_WIDTH, _SUMMARY, _HINTS = 16, 96, 5
_NEAR = 7  # Lags each way. These show a picture's softness, and in which direction.
_LENGTHS, _HARMONICS = (2.0, 4.0, 8.0, 16.0, 32.0), 5
_CELLS_AT_ONCE = 16


class Readings(NamedTuple):
    """By cell, the chance of each motion of `lags`, and the chance that nothing moved."""

    motions: Tensor
    still: Tensor


class MotionReader(nn.Module):
    """Gives logits of each of `lags`, then of no motion and of a longer one, for each cell."""

    def __init__(self) -> None:
        super().__init__()
        self.summary = nn.Sequential(
            nn.Conv2d(PLANES, _SUMMARY, (_NEAR + 1, 2 * _NEAR + 1)),
            nn.ReLU(),
            layer(_SUMMARY, _SUMMARY, 1),
            nn.Flatten(),
            nn.Linear(_SUMMARY, (_HINTS + 1) * len(_LENGTHS) * (2 * _HARMONICS - 1) + 2),
        )
        self.first = layer(PLANES + _HINTS + 2, _WIDTH)
        self.blocks = nn.ModuleList(layer(_WIDTH, _WIDTH, dilation=n) for n in (2, 4, 1))
        self.last = nn.Conv2d(_WIDTH, 1, 1)

    def forward(self, cepstra: Tensor) -> Tensor:
        near = cepstra[..., ABOVE : ABOVE + _NEAR + 1, REACH - _NEAR : REACH + _NEAR + 1]
        summary, places = self.summary(near), lags(cepstra.device, ABOVE)
        terms = summary[:, :-2].unflatten(1, (_HINTS + 1, -1))
        hints = torch.tensordot(terms, _polar_basis(places), 1)
        position = torch.view_as_real(places / REACH).permute(2, 0, 1).expand(len(near), -1, -1, -1)
        planes = torch.cat((cepstra, hints[:, 1:], position), 1)
        features = self.first(planes.contiguous(memory_format=torch.channels_last))
        for block in self.blocks:
            features = features + block(features)
        logits = (4 * self.last(features) + hints[:, :1])[:, 0, ABOVE:] - math.log(places.numel())
        return torch.cat((logits.flatten(1), summary[:, -2:]), 1).float()

    def read(self, grey: Tensor) -> Readings:
        """Of an ``(H, W)`` picture of unit range."""
        cepstra = local_cepstra(grey)
        cells = cepstra.flatten(0, 1).split(_CELLS_AT_ONCE)
        chances = torch.cat([self(each).softmax(1) for each in cells]).unflatten(
            0, cepstra.shape[:2]
        )
        return Readings(chances[..., :-2].unflatten(2, (REACH + 1, -1)), chances[..., -2])


def lags(device: torch.device, above: int = 0) -> Tensor:
    """Half of the plane of motions, as across + i·down."""
    across = torch.arange(-REACH, REACH + 1, device=device)
    return across + 1j * torch.arange(-above, REACH + 1, device=device)[:, None]


def _polar_basis(places: Tensor) -> Tensor:
    """Smooth functions of a motion's length and of its doubled angle."""
    lengths = places.abs().clamp_min(1)
    rings = (-(lengths / lengths.new_tensor(_LENGTHS)[:, None, None]).log2().square()).exp()
    angles = 2 * places.angle() * torch.arange(_HARMONICS, device=places.device)[:, None, None]
    return (rings[:, None] * torch.cat((angles.cos(), angles[1:].sin()))).flatten(0, 1)
