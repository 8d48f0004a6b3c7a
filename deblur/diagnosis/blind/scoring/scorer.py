"""A small network that looks at a plain deconvolution, and says how wrong the real one will be."""

import math

import torch
from torch import Tensor, nn

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.latent import smooth_scene
from deblur.diagnosis.blind.scoring.backbone import (
    CELL,
    FEATURES,
    Backbone,
    compressed,
    edges_of,
    fast_precision,
    layer,
    packaged,
)
from deblur.diagnosis.blind.view import View
from deblur.kernels import widths

TILE = 96
_FACTS, _PLANES, _BATCH = 3, 8, 16
_LONGEST = 44  # It was trained on no longer kernels, so those are scored at a reduced scale.
_TYPICAL_ERROR, _FAINT_RESIDUAL = 1e-3, 0.01
# So little smoothing hides none of a wrong kernel's ringing.
_SMOOTHING, _SMOOTHING_PER_VARIANCE, _FILL_STEPS = 0.004, 100.0, 5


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


def inputs_of(view: View, kernels: list[Tensor]) -> tuple[Tensor, Tensor]:
    """For each kernel: its scene, the view, the residual and the lost pixels; and three numbers."""
    problem = view.problem(support.stacked(kernels), view.noise)
    weight = _SMOOTHING + _SMOOTHING_PER_VARIANCE * view.noise**2
    scene, filled = smooth_scene(problem, weight, _FILL_STEPS)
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


def gains(view: View, kernels: list[Tensor]) -> list[float]:
    """The decibels that each kernel is expected to gain over no blur at all."""
    factors = [_reduction_for(kernel) for kernel in kernels]
    found: dict[int, float] = {}
    for factor in set(factors):
        chosen = [index for index, each in enumerate(factors) if each == factor]
        small = [support.resized(kernels[index].float(), 1 / factor) for index in chosen]
        errors = _by_tile(view.reduced(factor), [support.point(), *small])
        totals = errors.logsumexp(1) * 10 / math.log(10)
        found |= dict(zip(chosen, (totals[0] - totals[1:]).tolist(), strict=True))
    return [found[index] for index in range(len(kernels))]


def gains_by_patch(view: View, rivals: list[Tensor]) -> list[float]:
    """Likewise for patches, where each rival has ``(N, S, S)`` kernels."""
    factor = max(_reduction_for(each[len(each) // 2]) for each in rivals)
    small, totals = view.reduced(factor), []
    for kernels in (support.point().expand(len(view.grey), 1, 1), *rivals):
        parts = [support.resized(kernel.float(), 1 / factor) for kernel in kernels]
        totals.append(float(_by_tile(small, parts).logsumexp((0, 1))) * 10 / math.log(10))
    return [totals[0] - total for total in totals[1:]]


def _reduction_for(kernel: Tensor) -> float:
    return float(2 ** (math.ceil(2 * math.log2(max(1, support.extent(kernel) / _LONGEST))) / 2))


def _by_tile(view: View, kernels: list[Tensor]) -> Tensor:
    """Logs of the error by kernel and tile. It was trained on such."""
    planes, facts = inputs_of(view, kernels)
    for dim in (2, 3):
        length = planes.shape[dim]
        side = min(TILE, length)
        count = round(length / side + 0.1)
        stride = side if count == 1 else (length - side) // (count - 1)
        planes = planes.unfold(dim, side, stride)
    tiles, scorer = (
        planes.flatten(2, 3).transpose(1, 2),
        packaged(KernelScorer, "scorer", view.grey.device),
    )
    with fast_precision(tiles.device):
        batches = tiles.flatten(0, 1), facts.repeat_interleave(tiles.shape[1], 0)
        errors = torch.cat(list(map(scorer, *(each.split(_BATCH) for each in batches))))
    return errors.view(*tiles.shape[:2], -1).logsumexp(2)


def _log_width(kernel: Tensor) -> float:
    return math.log1p(widths(kernel)[1])
