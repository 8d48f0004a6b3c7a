"""A small network that looks at a finished restoration, and says where it has done harm.

For an observation b and its restoration x, it predicts the share α of x − b that leaves the least
error in each cell: one for luminance, and one for colour. All of x is harmful where α < ½.

An edge that runs along a trail looks as sharp as one in focus. Two planes tell them apart: the
residual b − Ax, which a sharper part leaves large, and b − Ab, which only that part does.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad

from deblur.diagnosis.blind.backbone import CELL, FEATURES, Backbone, compressed, edges_of, layer
from deblur.diagnosis.blind.support import extent
from deblur.feasibility.operators.fourier import apply_filter, fast_length, transfer_function
from deblur.priors.network import to_opponent
from deblur.priors.packaged import packaged

_USUAL_KERNEL = 40  # Pixels. It met few longer ones, so those are verified at a reduced scale.
_PLANES, _FAINT_CHANGE, _FAINT_RESIDUAL = 10, 0.01, 0.004
# From this α to twice it, the share rises from α to 1. Less is sharper, and rings more.
_RISE = 0.3


class Verifier(nn.Module):
    """Gives ``(N, 2, H/8, W/8)`` shares, for ``(N, 1 or 3, H, W)`` pictures of unit range."""

    def __init__(self) -> None:
        super().__init__()
        self.backbone = Backbone(_PLANES, (1, 2, 1))
        self.head = nn.Sequential(layer(FEATURES, FEATURES, 1), nn.Conv2d(FEATURES, 2, 1))

    def forward(self, observed: Tensor, restored: Tensor, misfits: Tensor) -> Tensor:
        observed, restored = (each.clamp(-0.2, 1.2) for each in (observed, restored))
        greys = torch.stack((observed.mean(1), restored.mean(1)), 1)
        change = pad(to_opponent(restored - observed), (0, 0, 0, 0, 0, 3 - observed.shape[1]))
        planes = edges_of(greys), compressed(change / _FAINT_CHANGE), 2 * greys[:, :1] - 1
        logits: Tensor = self.head(self.backbone(*planes, (misfits / _FAINT_RESIDUAL).log1p()))
        return logits.float().sigmoid()


def misfits_of(observed: Tensor, residual: Tensor, kernels: Tensor) -> Tensor:
    """``(N, 2, H, W)``: the sizes of b − Ax and b − Ab, in luminance."""
    grey, (height, width) = observed.mean(1, keepdim=True), observed.shape[2:]
    reach = max(kernels.shape[-2:]) // 2
    after = (fast_length(length + 2 * reach) - length - reach for length in (width, height))
    wide = pad(grey, [side for rest in after for side in (reach, rest)], "replicate")
    again = apply_filter(wide, transfer_function(kernels.to(wide), wide.shape[2:]))
    again = again[..., reach : reach + height, reach : reach + width]
    return torch.cat((residual.mean(1, keepdim=True), grey - again), 1).abs_()


def safe_share(observed: Tensor, restored: Tensor, residual: Tensor, kernel: Tensor) -> Tensor:
    """``(2, H, W)``: how much of the change to keep, in luminance and in colour."""
    factor = 2 ** max(0, math.ceil(math.log2(extent(kernel) / _USUAL_KERNEL)))
    pair, (height, width) = torch.stack((observed, restored)).float(), observed.shape[1:]
    pair = pair if len(observed) == 3 else pair.mean(1, keepdim=True)
    misfits, unit = misfits_of(pair[:1], residual[None].float(), kernel), CELL * factor
    planes = (
        avg_pool2d(pad(each, (0, -width % unit, 0, -height % unit), "replicate"), factor)
        for each in (*pair.split(1), misfits)
    )
    shares = packaged(Verifier, "verifier", pair.device)(*planes)
    share = interpolate(shares, scale_factor=unit, mode="bilinear")[0, :, :height, :width]
    return (share + (1 - share) * (share / _RISE - 1).clamp(0, 1)).to(observed.dtype)


def faded(observed: Tensor, restored: Tensor, share: Tensor) -> Tensor:
    """What `safe_share` keeps."""
    change = restored - observed
    if len(observed) != 3:
        return observed.addcmul(share[0], change)
    return observed.addcmul(share[1], change).addcmul_(share[0] - share[1], change.mean(0))
