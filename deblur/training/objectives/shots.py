"""Simulated photographs as a blind estimate views them, with their ground truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import pad

from deblur.diagnosis.blind.view import View, finest_noise
from deblur.feasibility.operators.fourier import (
    fast_length,
    frequencies,
    from_spectrum,
    plane_shape,
    to_spectrum,
)
from deblur.formation.tone import Curve
from deblur.training.pool import Pool
from deblur.training.simulator.blurs import blended, convolution
from deblur.training.simulator.exposure import expose
from deblur.training.simulator.kernels import mismeasured
from deblur.training.simulator.sampler import Sampler
from deblur.training.simulator.scene import Scene

_VARYING_SHARE, _SUBJECT_SHARE = 0.22, 0.15
_LEAST_CONTRAST = 0.1


@dataclass(frozen=True, eq=False)
class Shot:
    """An observation, its ``(H, W)`` ground truth, and its tone curve if it has one."""

    view: View
    sharp: Tensor
    curve: Curve | None


def draw_shots(random: Generator, pool: Pool, side: int, kernels: Sequence[Tensor]) -> list[Shot]:
    """A new scene under each kernel, which may hold only roughly across the frame."""
    draw = Sampler(random, len(kernels), torch.device("cpu"))
    canvas = fast_length(side + max(map(len, kernels)))
    scene = Scene.drawn(draw, pool, canvas, 1, (_SUBJECT_SHARE,))
    pairs = [
        [mismeasured(random, pad(each, [3] * 4)) for _ in range(2)]
        if random.random() < _VARYING_SHARE
        else [each, each]
        for each in kernels
    ]
    varying = blended(draw, *map(convolution, zip(*pairs, strict=True)))
    shots = expose(draw, scene, [varying] * len(scene.layers), side)
    parts = shots.blurred[:, 0], shots.sharp[:, 0].clamp(0, 1), shots.tone.is_linear
    return [_viewed(random, *each) for each in zip(*parts, strict=True)]


def _viewed(random: Generator, seen: Tensor, sharp: Tensor, is_linear: Tensor) -> Shot:
    low, span = float(seen.min()), max(_LEAST_CONTRAST, float(seen.max() - seen.min()))
    grey = (seen - low) / span
    noise = finest_noise(grey) * math.exp(random.normal(-0.15, 0.4))
    view = View(grey, (seen >= 1).float(), torch.zeros_like(grey), noise)
    return Shot(view, (sharp - low) / span, Curve(low, span) if is_linear else None)


def aligned(sharp: Tensor, scene: Tensor) -> Tensor:
    """`sharp` registered to `scene` by least squares, since a blind estimate has a free shift."""
    reach = len(sharp) // 5
    wide, inside = pad(sharp[None], [reach] * 4, mode="reflect")[0], torch.ones_like(scene)
    spectrum, shape = to_spectrum(wide), plane_shape(wide)
    placed, mask = (to_spectrum(pad(each, [reach] * 4)).conj() for each in (scene, inside))
    match = from_spectrum(2 * spectrum * placed - to_spectrum(wide.square()) * mask, shape)
    match = match.roll((reach, reach), (0, 1))[: 2 * reach + 1, : 2 * reach + 1]
    row, column = divmod(int(match[1:-1, 1:-1].argmax()), 2 * reach - 1)
    down = row + 1 - reach + _parabolic_peak(*match[row : row + 3, column + 1].tolist())
    along = column + 1 - reach + _parabolic_peak(*match[row + 1, column : column + 3].tolist())
    rows, columns = frequencies(wide)
    moved = spectrum * torch.exp(2j * torch.pi * (rows * down + columns * along))
    return from_spectrum(moved, shape)[reach:-reach, reach:-reach]


def _parabolic_peak(before: float, middle: float, after: float) -> float:
    return max(-0.5, min(0.5, (after - before) / max(2 * (2 * middle - before - after), 1e-9)))
