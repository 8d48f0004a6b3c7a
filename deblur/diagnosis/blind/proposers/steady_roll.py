"""A camera that turned at one rate about one point: three numbers, which can be searched."""

from collections.abc import Callable
from functools import cache
from itertools import product

import torch
from torch import Tensor

from deblur.diagnosis.blind.fitting.poses import Poses
from deblur.diagnosis.blind.scoring.scorer import gains_by_patch
from deblur.diagnosis.blind.scoring.spectral import SpectralFit, vouched
from deblur.diagnosis.blind.view import View
from deblur.diagnosis.periodogram import Periodogram

_STRAIGHT = 0.35  # A path's deviation across its axis, over that along it.
_MORE_TURN, _MORE_SHIFT = (1.0, 1.2, 1.45, 1.75), (1.0, 1.15, 1.3)
_STRIDES, _MOST_MOVES = (0.08, 0.04), 3  # As shares of the path's length.
_SAMPLES = 256


def best_path(view: View, places: Tensor, gentle: Poses, strong: Poses) -> Poses:
    """One of two fits, or a steady turn near the strong one, by the scorer and the spectrum."""
    fits = [SpectralFit(Periodogram(patch[None]), view.noise) for patch in view.grey]

    def merit(path: Poses) -> float:
        kernels = path.kernels_at(places)[:, 0]
        nats = sum(fit.gain(kernel) for fit, kernel in zip(fits, kernels, strict=True)) / len(fits)
        return gains_by_patch(view, [kernels])[0] + vouched(nats)

    return max(gentle, strong, _steadied(strong, merit), key=merit)


def _steadied(poses: Poses, merit: Callable[[Poses], float]) -> Poses:
    """The best straight path near them, unless they bend. A fit stops short of a strong roll."""
    used = poses.shares > 0
    spread = used.nonzero().float().T.cov(correction=0, aweights=poses.shares[used])
    variances, axes = torch.linalg.eigh(spread)
    if variances[1] >= _STRAIGHT**2 * variances[2]:
        return poses

    @cache
    def merit_of(*sweep: float) -> float:
        return merit(_straight(torch.tensor(sweep, device="cpu"), poses.step))

    def best_of(sweeps: Tensor) -> Tensor:
        rounded = sweeps.round(decimals=2).unbind()  # So that a place revisited is remembered.
        return max(rounded, key=lambda sweep: merit_of(*sweep.tolist()))

    length = (12 * variances[2]).sqrt()
    stretches = [(turn, shift, shift) for turn, shift in product(_MORE_TURN, _MORE_SHIFT)]
    sweep = best_of(length * axes[:, 2] * axes.new_tensor(stretches))
    moves = length * torch.cat((torch.zeros_like(axes[:1]), axes.T, -axes.T))
    for stride in _STRIDES:
        for _ in range(_MOST_MOVES):
            former, sweep = sweep, best_of(sweep + stride * moves)
            if sweep.equal(former):
                break
    return _straight(sweep, poses.step)


def _straight(sweep: Tensor, step: float) -> Poses:
    """Even time along a line that spans so many angles, rows and columns."""
    points = torch.linspace(-0.5, 0.5, _SAMPLES, device="cpu")[:, None] * sweep
    angles, shifts = (int(part.abs().max() / 2) + 1 for part in (sweep[:1], sweep[1:]))
    tents = [
        (1 - (points[:, n, None] - torch.arange(-reach, reach + 1, device="cpu")).abs()).relu()
        for n, reach in enumerate((angles, shifts, shifts))
    ]
    return Poses(torch.einsum("pa,pr,pc->arc", *tents) / _SAMPLES, step)
