"""A small network that looks at a plain deconvolution, and says how wrong the real one will be."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.backbone import CELL, FEATURES, Backbone, compressed, edges_of, layer
from deblur.diagnosis.blind.linear import first_scene
from deblur.diagnosis.blind.view import View
from deblur.feasibility.kernels import widths
from deblur.priors.packaged import packaged

TILE = 112
DECIBELS = 10 / math.log(10)
_FACTS, _PLANES, _BATCH = 3, 8, 8
_TYPICAL_ERROR, _FAINT_RESIDUAL = 1e-3, 0.01


class KernelScorer(nn.Module):
    """Gives the log of the squared error in each cell."""

    def __init__(self) -> None:
        super().__init__()
        self.backbone = Backbone(_PLANES, (1, 2))
        # One kernel serves the whole tile, so its busy cells speak for its empty ones.
        self.context = nn.Sequential(
            nn.Linear(FEATURES + _FACTS, FEATURES), nn.ReLU(), nn.Linear(FEATURES, FEATURES)
        )
        self.attention = nn.Conv2d(FEATURES, 1, 1)
        self.head = nn.Sequential(layer(FEATURES, FEATURES, 1), nn.Conv2d(FEATURES, 1, 1))

    def forward(self, planes: Tensor, facts: Tensor) -> Tensor:
        """``(N, H, W)`` errors, from what `inputs_of` gives."""
        pictures, residual, lost = planes[:, :2], planes[:, 2:3], planes[:, 3:]
        faint = compressed(residual / _FAINT_RESIDUAL)
        features = self.backbone(edges_of(pictures), faint, 2 * pictures - 1, lost)
        shares = self.attention(features).flatten(2).softmax(2)
        summary = torch.cat(((features.flatten(2) * shares).sum(2), facts), 1)
        logs: Tensor = self.head(features + self.context(summary)[..., None, None]).float()
        return 2 * logs[:, 0] + math.log(_TYPICAL_ERROR)


def inputs_of(view: View, kernels: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """For each kernel: its scene, the view, the residual and the lost pixels; and three numbers."""
    problem = view.problem(support.stacked(kernels), view.noise)
    scene, filled = first_scene(problem, view.noise)
    assert problem.evidence is not None
    planes = (
        scene.clamp(-1, 2),
        problem.observation,
        (filled.observation - problem.blur(scene)).clamp(-1, 1),
        1 - problem.evidence.weight.expand_as(scene),
    )
    noise = math.log(view.noise / 0.01 + 0.1)
    facts = [[_log_width(k), math.log(k.square().sum()) / 3 + 1, noise] for k in kernels]
    height, width = (side // CELL * CELL for side in view.grey.shape[-2:])
    return problem.crop(torch.cat(planes, 1))[..., :height, :width], scene.new_tensor(facts)


def gains(view: View, kernels: Sequence[Tensor]) -> list[float]:
    """The decibels that each kernel is expected to gain over no blur at all."""
    totals = log_errors(view, [support.point(), *kernels]).logsumexp(1) * DECIBELS
    return (totals[0] - totals[1:]).tolist()


def log_errors(view: View, kernels: Sequence[Tensor]) -> Tensor:
    """By kernel and cell, on the CPU. In float32, so that no processor's rounding decides."""
    planes, facts = inputs_of(view, kernels)
    for dim in (2, 3):
        side = planes.shape[dim] // max(1, round(planes.shape[dim] / TILE)) // CELL * CELL
        planes = planes.unfold(dim, side, side)
    tiles = planes.flatten(2, 3).transpose(1, 2)
    batches = tiles.flatten(0, 1), facts.repeat_interleave(tiles.shape[1], 0)
    scorer = packaged(KernelScorer, "scorer", tiles.device)
    errors = torch.cat(list(map(scorer, *(each.split(_BATCH) for each in batches))))
    return errors.view(len(kernels), -1).cpu()


def _log_width(kernel: Tensor) -> float:
    return math.log1p(widths(kernel)[1])
