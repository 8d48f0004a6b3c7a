"""Give back fine texture that a straight motion cannot explain, and that a restoration dropped.

A camera that rested for part of the exposure recorded detail which an even motion would have wiped
out. The repair network takes that for the model's error, so it is left in the residual.
"""

import torch
from torch import Tensor

from deblur.formation.neighbourhoods import local_mean

_FINE, _NEIGHBOURHOOD = 7, 15  # Pixels: the scale of texture, and over which its power is taken.
_LEAST_NOISE = 0.004  # As a share of the range.
_USUAL_MISFIT = 0.3  # Of the texture's power. Less also gives back a right motion's ghosts.


def with_lost_texture(observed: Tensor, scene: Tensor, residual: Tensor, noise: float) -> Tensor:
    """The ``(C, H, W)`` scene, plus the residual's significant detail where it lacks that."""
    seen, kept, lost = (_detail(each.mean(0, keepdim=True)) for each in (observed, scene, residual))
    products = torch.cat((seen.square(), lost.square(), kept * lost))
    seen_power, power, shared = local_mean(products, _NEIGHBOURHOOD)
    power = power + 1e-12
    expected = max(noise, _LEAST_NOISE) ** 2 + _USUAL_MISFIT * seen_power
    significance = ((1 - expected / power) / (1 - _USUAL_MISFIT)).clamp(0, 1)
    # Sharp ground at a subject's rim misfits too, but the scene has kept it.
    lacking = 1 - (shared / power).clamp(0, 1)
    return scene.addcmul(significance * lacking, lost)


def _detail(plane: Tensor) -> Tensor:
    return plane - local_mean(plane, _FINE)
