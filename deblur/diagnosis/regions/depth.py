"""Defocus that changes with depth, as a mixture of disks in each cell."""

import math

import torch
from torch import Tensor

from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.scoring.blur_map_network import radius_at
from deblur.formation.regional_blur import RegionalBlur
from deblur.priors.repair import MOST_RESTORED

DISKS = 0.5, 1.6, 3.0, 5.0, 8.0, 12.0
"""Radii in pixels. The first is a point."""


def disk_shares(chances: Tensor, reduction: int = 1) -> Tensor:
    """The blur map's chances of each radius, each shared between its two nearest disks."""
    disks = chances.new_tensor(DISKS)
    radii = radius_at(torch.arange(len(chances), device=chances.device)) / reduction
    radii[0], radii = DISKS[0], radii.clamp_(DISKS[0], DISKS[-1])
    upper = torch.searchsorted(disks, radii).clamp_min(1)
    places = upper - (disks[upper] - radii) / disks.diff()[upper - 1]
    tents = (1 - (places - torch.arange(len(disks), device=disks.device)[:, None]).abs()).relu()
    return torch.tensordot(tents, chances, 1)


def depth_blur(blur_map: BlurMap, shape: tuple[int, int], gamma: float) -> RegionalBlur:
    """At the finest scale that time allows."""
    reduction = math.ceil(math.sqrt(math.prod(shape) / MOST_RESTORED))
    shares = disk_shares(blur_map.scores.softmax(0), reduction)
    radii = tuple(reduction * radius for radius in DISKS)
    return RegionalBlur(shares, shape, blur_map.cell, radii, reduction, gamma)
