"""Look for a kernel within one frame: several candidates grow from coarse to fine, and compete."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.alternation import alternate
from deblur.diagnosis.blind.fitting.kernel_fit import fit_to_salient_edges
from deblur.diagnosis.blind.fitting.latent import l0_scene
from deblur.diagnosis.blind.fitting.refining import edge_cost
from deblur.diagnosis.blind.view import View
from deblur.problems.deconvolution import Deconvolution

Rate = Callable[[View, list[Tensor]], list[float]]
"""Says how good each kernel is for a view."""

RATIO = math.sqrt(2)
_COARSEST_FRAME, _ROUNDS, _ISLAND = 5.5, 5, 0.08
_SCORED_FRAME = 22  # In a smaller one, a good guess looks no better than a bad one.
_LAST_SHARES = (1 / 3, 2 / 3)  # Of the candidates, at the finest scale and the one before.
_SAME = 0.97


@dataclass(frozen=True)
class Method:
    """One way to guess. The search is chaotic, so each succeeds on some images and not on others.

    Attributes
    ----------
    cost
        Of an edge, at the coarsest scale. A dear one keeps streaks from passing for the scene.
    edges
        How many are kept in each direction, for each pixel of the frame's side.
    faint
        The share of a kernel's peak below which values are dropped.
    dark, gamma
        Whether most patches are expected to hold black; the power that undoes a tone curve.
    """

    cost: float = 4e-3
    edges: float = 20
    faint: float = 0.05
    dark: bool = False
    gamma: float = 1.0


METHODS = [
    Method(),
    Method(cost=1.5e-2, edges=10),
    Method(edges=8, gamma=2),
    Method(dark=True, faint=0.07),
    Method(edges=8),
    Method(cost=1.5e-2, faint=0.1, gamma=1.5),
    Method(edges=50, faint=0.08),
    Method(cost=8e-3, edges=5, dark=True, gamma=1.4),
    Method(cost=2e-3, faint=0.11),
    Method(cost=3e-2),
    Method(cost=8e-3, edges=30, faint=0.03),
    Method(cost=1e-2, edges=14, faint=0.07, gamma=2.2),
]


def search(view: View, frame: int, methods: list[Method], rate: Rate) -> list[Tensor]:
    """The kernels that remain of one guess by each method, the best first."""
    depth = max(1, round(math.log(frame / _COARSEST_FRAME, RATIO)))
    candidates, kernels = len(methods), [support.point()] * len(methods)
    for level in range(depth, -1, -1):
        small, side = view.reduced(RATIO**level), math.ceil(frame / RATIO**level) | 1
        shares = [1 - (level + 1 - n / _ROUNDS) / (depth + 1) for n in range(_ROUNDS)]
        kernels = _grown(small, [support.recentred(k, side) for k in kernels], methods, shares)
        if not level:
            break
        if side >= _SCORED_FRAME:
            order = ranked(kernels, rate(small, kernels))
            share = _LAST_SHARES[level - 1] if level <= len(_LAST_SHARES) else 1
            kernels, methods = _next_generation(
                kernels, methods, order, math.ceil(share * candidates)
            )
        kernels = [support.resized(kernel, RATIO) for kernel in kernels]
    return [kernels[index] for index in ranked(kernels, rate(view, kernels))]


def ranked(kernels: list[Tensor], merits: list[float]) -> list[int]:
    """Indices from the best down, without kernels that repeat a better one."""
    order: list[int] = []
    for index in sorted(range(len(kernels)), key=lambda index: -merits[index]):
        if all(support.likeness(kernels[index], kernels[other]) < _SAME for other in order):
            order.append(index)
    return order


def _next_generation(
    kernels: list[Tensor], methods: list[Method], order: list[int], count: int
) -> tuple[list[Tensor], list[Method]]:
    """The better candidates go on, and the best are also taken up by the losers' methods."""
    survivors = order[: math.ceil(2 * count / 3)]
    idle = [index for index in range(len(methods)) if index not in survivors]
    workers = (survivors + idle)[:count]
    return (
        [kernels[survivors[place % len(survivors)]] for place in range(len(workers))],
        [methods[index] for index in workers],
    )


@dataclass(frozen=True, eq=False)
class _Starts:
    """Independent kernels, each fitted afresh to salient edges by its own method."""

    kernels: Tensor
    methods: list[Method]

    def fitted(self, problem: Deconvolution, scene: Tensor) -> Self:
        side = self.kernels.shape[-1]
        counts = scene.new_tensor([side * method.edges for method in self.methods])
        found = zip(
            fit_to_salient_edges(problem, scene, side, counts)[:, 0], self.methods, strict=True
        )
        pruned = (support.pruned(k, k > method.faint * k.max(), _ISLAND) for k, method in found)
        return replace(self, kernels=support.stacked(support.recentred(k, side) for k in pruned))


def _grown(
    view: View, kernels: list[Tensor], methods: list[Method], shares: list[float]
) -> list[Tensor]:
    """One round for each of `shares`, which say how far the whole search has come."""
    first, dark, gamma = (
        view.grey.new_tensor([getattr(method, name) for method in methods]).view(-1, 1, 1, 1)
        for name in ("cost", "dark", "gamma")
    )
    costs = [first * (1.5 * edge_cost(view) / first).clamp_max(1) ** share for share in shares]
    is_dark = dark > 0 if any(method.dark for method in methods) else None
    latents = [partial(l0_scene, weight=cost, dark=is_dark) for cost in costs]
    starts = _Starts(support.stacked(kernels), methods)
    problem = view.problem(starts.kernels, view.noise, gamma)
    return list(alternate(problem, starts, latents).kernels[:, 0])
