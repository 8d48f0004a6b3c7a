"""Defocus that changes with depth, as a mixture of disks in each cell."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import adaptive_max_pool2d

from deblur.diagnosis.blind.backbone import CELL
from deblur.diagnosis.blind.scoring.blur_map_network import RADII, chances, radius_at
from deblur.diagnosis.blind.scoring.features import Features
from deblur.diagnosis.blind.subject import READABLE_CELLS
from deblur.formation.regional_blur import RegionalBlur
from deblur.priors.repair import MOST_RESTORED

DISKS = 0.5, 1.6, 3.0, 5.0, 8.0, 12.0
"""Radii in pixels. The first is a point."""

_OWN_SHARE = 0.9  # Of a radius that is read. The rest is softness that the scene has in focus.
_SMALLEST_SIDE = 128  # Pixels, of the reduced picture.


def disk_shares(grey: Tensor) -> Tensor:
    """``(disks, H/8, W/8)``: the blur map's chances, each shared between its two nearest disks."""
    disks = grey.new_tensor(DISKS)
    radii = radius_at(torch.arange(RADII, device=grey.device)).clamp_max(DISKS[-1])
    radii[0] = DISKS[0]
    upper = torch.searchsorted(disks, radii).clamp_min(1)
    places = upper - (disks[upper] - radii) / disks.diff()[upper - 1]
    tents = (1 - (places - torch.arange(len(disks), device=disks.device)[:, None]).abs()).relu()
    return torch.einsum("dr,ryx->dyx", tents, chances(grey)[0])


def depth_blur(features: Features, gamma: float) -> RegionalBlur:
    """Read again at the one scale at which it is restored, as the repair network learnt it."""
    survey, blur_map = features.survey, features.blur_map
    reduction = max(
        math.ceil(math.sqrt(math.prod(survey.shape) / MOST_RESTORED)),
        min(round(blur_map.quantile(0.5) / DISKS[-1]), min(survey.shape) // _SMALLEST_SIDE),
    )
    shares = disk_shares(survey.reduced(reduction).padded_to(CELL).grey.clamp(-0.2, 1.2)).cpu()
    if features.subject is not None:
        missed = torch.from_numpy(_small_parts(features.subject))[None].float()
        spared = adaptive_max_pool2d(missed, shares.shape[1:])[0] > 0
        shares[:, spared] = torch.eye(len(DISKS), 1, device="cpu")
    radii = tuple(_OWN_SHARE * reduction * radius for radius in DISKS)
    return RegionalBlur(shares, survey.shape, CELL * reduction, radii, reduction, gamma)


def _small_parts(subject: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The blur map sees too widely, and would read these as soft."""
    labels, _ = ndimage.label(subject)
    return np.asarray(subject & (np.bincount(labels.ravel()) < READABLE_CELLS)[labels])
