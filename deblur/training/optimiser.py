"""Jordan's Muon for convolution weights, with the update and constants of `torch.optim.Muon`."""

from collections.abc import Iterable

import torch
from torch import Tensor

from deblur.ground.devices import has_fast_bfloat16


class Muon(torch.optim.Optimizer):
    """torch's own Muon takes matrices only; this one flattens a convolution's filters."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        """Move each weight along the orthogonal factor of its Nesterov momentum."""
        for group in self.param_groups:
            for weight in group["params"]:
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 0.05)
                update = _newton_schulz(weight.grad.lerp(momentum, 0.95).flatten(1))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(update.view(weight.shape), alpha=group["lr"])


def _newton_schulz(matrix: Tensor) -> Tensor:
    """Five steps of X ← aX + (bG + cG²)X, G = XXᵀ, which take the singular values towards 1."""
    matrix = matrix / (matrix.norm() + 1e-12)
    if has_fast_bfloat16(matrix.device):
        matrix = matrix.bfloat16()
    for _ in range(5):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=3.4445)
    return matrix
