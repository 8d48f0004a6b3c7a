"""A small network that says, in each cell, how much of it moved as a proposed field says."""

import torch
from torch import Tensor, nn
from torch.nn.functional import grid_sample, pad

from deblur.diagnosis.blind.backbone import FEATURES, Backbone, compressed, layer
from deblur.diagnosis.regions.fields import FACTS, Field, at_pixels

_PLANES = 8
_FAINT_EDGE, _FAINT_BEND = 0.01, 0.008  # As shares of the range.


class RegionScorer(nn.Module):
    """Gives ``(N, 1, H/8, W/8)`` logits, for `planes_of` some fields."""

    def __init__(self) -> None:
        super().__init__()
        self.backbone = Backbone(_PLANES + FACTS, (1, 2, 4, 2, 1))
        self.head = nn.Sequential(layer(FEATURES, FEATURES, 1), nn.Conv2d(FEATURES, 1, 1))

    def forward(self, planes: Tensor) -> Tensor:
        logits: Tensor = self.head(self.backbone(planes))
        return logits.float()


def planes_of(grey: Tensor, field: Field) -> Tensor:
    """Derivatives along and across the motion, so that the network need not learn each direction.

    One plane is the slope along it times the slopes one motion away: negative, if it is true.
    """
    height, width = grey.shape
    motions, facts = (at_pixels(x.to(grey), (height, width)) for x in (field.motions, field.facts))
    along = motions / (torch.hypot(*motions) + 1e-3)
    across = torch.stack((along[1], -along[0]))
    wide = pad(grey[None], [1] * 4, "replicate")[0]
    down, right = (wide[2:] - wide[:-2]) / 2, (wide[1:-1, 2:] - wide[1:-1, :-2]) / 2
    bends = wide[:, 1:-1].diff(2, 0), (down[:, 2:] - down[:, :-2]) / 2, wide[1:-1].diff(2, 1)
    planes = []
    for y, x in (along, across):
        planes.append((y * down[:, 1:-1] + x * right) / _FAINT_EDGE)
        planes.append((y * y * bends[0] + 2 * x * y * bends[1] + x * x * bends[2]) / _FAINT_BEND)
    for shifts in (motions / 4, motions.flip(0) * grey.new_tensor([[[0.25]], [[-0.25]]])):
        planes.append((_either_side(grey, shifts) - grey) / _FAINT_EDGE)
    seen = compressed(torch.stack(planes))
    echo = seen[0] * _either_side(seen[0], motions)
    return torch.cat((seen, compressed(2 * echo)[None], 2 * grey[None] - 1, facts))


def _either_side(plane: Tensor, shifts: Tensor) -> Tensor:
    """The mean of the two values that far from each pixel."""
    rows, columns = (torch.arange(n, device=plane.device) + 0.5 for n in plane.shape)
    grids = [
        torch.stack(((columns + x) / len(columns), (rows[:, None] + y) / len(rows)), -1) * 2 - 1
        for y, x in (shifts, -shifts)
    ]
    found = grid_sample(plane.expand(2, 1, -1, -1), torch.stack(grids), "bilinear", "border", False)
    return found.mean((0, 1))
