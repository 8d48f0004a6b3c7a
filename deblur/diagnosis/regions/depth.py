"""Defocus that changes with depth, as a mixture of disks in each cell."""

import torch
from torch import Tensor

from deblur.diagnosis.blind.scoring.blur_map_network import RADII, chances, radius_at

DISKS = 0.5, 1.6, 3.0, 5.0, 8.0, 12.0
"""Radii in pixels. The first is a point."""


def disk_shares(grey: Tensor) -> Tensor:
    """``(disks, H/8, W/8)``: the blur map's chances, each shared between its two nearest disks."""
    disks = grey.new_tensor(DISKS)
    radii = radius_at(torch.arange(RADII, device=grey.device)).clamp_max(DISKS[-1])
    radii[0] = DISKS[0]
    upper = torch.searchsorted(disks, radii).clamp_min(1)
    places = upper - (disks[upper] - radii) / disks.diff()[upper - 1]
    tents = (1 - (places - torch.arange(len(disks), device=grey.device)[:, None]).abs()).relu()
    return torch.tensordot(tents, chances(grey)[0], 1)
