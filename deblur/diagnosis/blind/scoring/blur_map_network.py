"""A small network that reads, in each cell of a picture, how wide its blur is and of what kind."""

import math
from enum import IntEnum

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from deblur.diagnosis.blind.backbone import FEATURES, Backbone, compressed, edges_of, layer
from deblur.priors.packaged import packaged

STEPS_PER_OCTAVE, RADII = 4, 19
"""The radii that it tells apart. The first and the last also stand for all beyond them."""

_SMALLEST_RADIUS, _FAINT_DETAIL = 2**-0.5, 0.006


class Kind(IntEnum):
    """Of blur. A radius is twice the kernel's widest deviation, which for a disk is its own."""

    DEFOCUS = 0
    SOFTNESS = 1
    SHAKE = 2


class BlurMapNetwork(nn.Module):
    """Gives logits of each radius and of each kind, by cell, for ``(N, 1, H, W)`` pictures."""

    def __init__(self) -> None:
        super().__init__()
        self.backbone = Backbone(4, (1, 2, 4, 1))
        self.head = nn.Sequential(
            layer(FEATURES, FEATURES, 1), nn.Conv2d(FEATURES, RADII + len(Kind), 1)
        )

    def forward(self, pictures: Tensor) -> tuple[Tensor, Tensor]:
        detail = pictures - avg_pool2d(pictures, 3, 1, 1, count_include_pad=False)
        features = self.backbone(
            edges_of(pictures), compressed(detail / _FAINT_DETAIL), 2 * pictures - 1
        )
        logits = self.head(features).float()
        return logits[:, :RADII], logits[:, RADII:]


def step_of(radius: float) -> float:
    """Its place among the radii."""
    return STEPS_PER_OCTAVE * math.log2(max(radius, _SMALLEST_RADIUS) / _SMALLEST_RADIUS)


def radius_at(steps: Tensor) -> Tensor:
    """The inverse of `step_of`."""
    return _SMALLEST_RADIUS * torch.exp2(steps / STEPS_PER_OCTAVE)


def chances(grey: Tensor) -> tuple[Tensor, Tensor]:
    """Of each radius and each kind, by cell, for an ``(H, W)`` picture of unit range."""
    network = packaged(BlurMapNetwork, "blur_map", grey.device)
    radii, kinds = network(grey[None, None])
    return radii[0].softmax(0), kinds[0].softmax(0)
