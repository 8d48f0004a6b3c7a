"""Train the networks of the alternation on searches that they run themselves.

Many searches are under way at once, from coarse to fine. Each step takes one round of one batch of
them, so the networks learn from the mistakes that they really make.
"""

import math
from collections import abc
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import pad

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.alternation import alternate, improved
from deblur.diagnosis.blind.fitting.edges import Canvas, Edges
from deblur.diagnosis.blind.fitting.networks import FittingNetworks, PolishingNetworks
from deblur.diagnosis.blind.view import View
from deblur.feasibility import kernels
from deblur.feasibility.operators.fourier import (
    apply_filter,
    fast_length,
    frequencies,
    from_spectrum,
    power,
    transfer_function,
)
from deblur.formation.tone import SRGB
from deblur.training.descent import Loss
from deblur.training.objectives.shots import Shot, draw_shots
from deblur.training.pool import Pool
from deblur.training.simulator.kernels import any_blur, mismeasured

_FRAMES = (15, 21, 29, 35, 41, 49)
_PICTURES_PER_FRAME, _LARGEST_PICTURE = (4, 14), 400
_VIEW, _VIEW_PER_FRAME = 112, 3.8  # The middle of the picture at each level, in pixels.
_UNDER_WAY = 24  # Batches of searches.
_RATIO, _COARSEST_FRAME = math.sqrt(2), 7
_LINEARISED_SHARES = 0.1, 0.45  # Of the shots that were blurred as stored, and in linear light.
_RIGHTLY_LINEARISED_SHARES = 0.04, 0.75  # Likewise, once the light has been chosen.
_POLISHED_FRAMES = (15, 21, 29, 37, 45, 55, 65, 77)
_POLISHED_SIDES = 176, 296  # Of a view.
_LATE_SHARE = 0.25  # Of the searches start at a finer level, as print needs: reduced, it is blank.
_RESCUED_SHARE = 0.15  # Of the searches at each level go on from the truth, to learn precision.
_ROOT = 4
_UNSEEN_ERROR = 0.7  # Keeps the exactness of tiny kernels from outweighing all else.
_EDGE_WEIGHT = 1.0  # Of the error of the predicted gradient, against the kernel's.
_SHAPE_WEIGHT = 3.0  # Of one less the cosine between the kernels, which guides a lost search.
_NOISE_TO_SIGNAL = 0.05  # Of the Wiener filter that judges a kernel, at one cycle per pixel.


def loss_of(networks: FittingNetworks, random: Generator, pool: Pool, batch: int) -> Loss:
    """A root of the error that each new kernel would leave in a Wiener filter's result."""
    losses = _polishing_losses if isinstance(networks, PolishingNetworks) else search_losses

    def endless() -> Iterator[Tensor]:
        while True:
            yield from losses(random, pool, networks, batch)

    searches = [endless() for _ in range(_UNDER_WAY)]
    return lambda _: next(searches[random.integers(_UNDER_WAY)])


def search_losses(
    random: Generator,
    pool: Pool,
    networks: FittingNetworks,
    count: int,
    frames: Sequence[int] = _FRAMES,
) -> Iterator[Tensor]:
    """One for each round of a batch of `count` searches, in one of the `frames`."""
    frame = int(random.choice(frames))
    side = int(np.clip(frame * random.uniform(*_PICTURES_PER_FRAME), _VIEW, _LARGEST_PICTURE)) & ~7
    # The longer of two. A search should be bold, since the scorer rejects what it imagines.
    truths = [
        max((any_blur(random, frame) for _ in range(2)), key=support.extent) for _ in range(count)
    ]
    shots = [
        _in_some_light(random, each, _LINEARISED_SHARES)
        for each in draw_shots(random, pool, side, truths)
    ]
    sharp = View.joined([replace(shot.view, grey=shot.sharp) for shot in shots], torch.stack)
    found = [support.point()] * count
    coarsest = round(math.log(frame / _COARSEST_FRAME, _RATIO))
    if random.random() < _LATE_SHARE:
        coarsest = int(random.integers(coarsest // 2, coarsest))
    for level in range(coarsest, -1, -1):
        scale, size = _RATIO**level, math.ceil(frame / _RATIO**level + 1) | 1
        true = support.stacked(kernels.rescaled(each, 1 / scale) for each in truths)
        batch = support.stacked(support.recentred(each, size) for each in found)
        seen = max(_VIEW, round(_VIEW_PER_FRAME * size))
        canvas = Canvas.of([shot.view.reduced(scale).middle(seen) for shot in shots], batch)
        scenes = sharp.reduced(scale).middle(seen).grey[:, None]
        rounds = int(random.integers(2, 4)) + (not level)
        batch = yield from _rounds(networks, canvas, batch, true, scenes, rounds)
        found = [
            support.resized(truth[0].relu() if random.random() < _RESCUED_SHARE else own[0], _RATIO)
            for own, truth in zip(batch, true, strict=True)
        ]


def _polishing_losses(
    random: Generator, pool: Pool, networks: FittingNetworks, count: int
) -> Iterator[Tensor]:
    """One for each round, from what the packaged search makes of a kernel that is roughly right."""
    frame = int(random.choice(_POLISHED_FRAMES))
    side = int(np.clip(frame * random.uniform(4, 7), *_POLISHED_SIDES)) & ~7
    truths = [
        any_blur(random, frame) for _ in range(max(2, count * _POLISHED_SIDES[0] ** 2 // side**2))
    ]
    shots = [
        _in_some_light(random, each, _RIGHTLY_LINEARISED_SHARES)
        for each in draw_shots(random, pool, side, truths)
    ]
    scale = random.choice([1, _RATIO, _RATIO, 2]) if frame > _FRAMES[1] else 1
    rough = (support.resized(mismeasured(random, pad(k, [3] * 4)), 1 / scale) for k in truths)
    with torch.no_grad():
        views = [shot.view.reduced(scale).middle(_POLISHED_SIDES[0]) for shot in shots]
        found = alternate(views, support.stacked(rough), 2)[:, 0]
    starts = (support.resized(support.tidied(each), scale) for each in found)
    batch = support.stacked(support.recentred(each, frame + 6) for each in starts)
    true, canvas = support.stacked(truths), Canvas.of([shot.view for shot in shots], batch)
    scenes = torch.stack([shot.sharp for shot in shots])[:, None]
    yield from _rounds(networks, canvas, batch, true, scenes, int(random.integers(4, 9)))


def _rounds(
    networks: FittingNetworks,
    canvas: Canvas,
    batch: Tensor,
    true: Tensor,
    scenes: Tensor,
    count: int,
) -> abc.Generator[Tensor, None, Tensor]:
    """Yields each round's loss, and returns the last kernels."""
    for _ in range(count):
        edges = Edges.of(canvas, batch, networks.edges)
        batch = improved(batch, edges, networks.kernel)
        loss = _loss(batch, true, edges, scenes)
        canvas, batch = edges.canvas, batch.detach()
        del edges
        yield loss
    return batch


def _in_some_light(random: Generator, shot: Shot, shares: tuple[float, float]) -> Shot:
    if random.random() > shares[shot.curve is not None]:
        return shot
    view = replace(shot.view, curve=shot.curve or SRGB)
    return Shot(view.in_linear_light(), replace(view, grey=shot.sharp).in_linear_light().grey, None)


def _loss(found: Tensor, true: Tensor, edges: Edges, scenes: Tensor) -> Tensor:
    shape = (fast_length(found.shape[-1] + true.shape[-1] // 2 + 4),) * 2
    own, wanted = (transfer_function(each, shape) for each in (found, true))
    rows, columns = frequencies(found.new_empty(shape))
    shift = shift_between(own.detach(), wanted, shape)
    wanted = wanted * _phase(shift, rows, columns)
    squared = (rows.square() + columns.square()).clamp_min(0.02**2)
    weight = 1 / (power(wanted) + _NOISE_TO_SIGNAL * squared + 1e-3)
    error = (weight * power(own - wanted) / squared).mean((1, 2, 3))
    floor = (weight * _NOISE_TO_SIGNAL).mean((1, 2, 3)) + _UNSEEN_ERROR
    norms = (power(own).sum((1, 2, 3)) * power(wanted).sum((1, 2, 3))).sqrt()
    cosine = (own * wanted.conj()).real.sum((1, 2, 3)) / norms

    height, width = edges.sharp.shape[2:]
    wide = pad(
        scenes, (8, width + 8 - scenes.shape[3], 8, height + 8 - scenes.shape[2]), "replicate"
    )
    moved = apply_filter(wide, _phase(-shift, *frequencies(wide)))[..., 8:-7, 8:-7]
    field = torch.cat((moved.diff(dim=2)[..., :-1], moved.diff(dim=3)[:, :, :-1]), 1)
    misfit = ((edges.sharp - field) / edges.contrast).square().log1p().mean()
    # A logarithm rewards exact hits so much that a doubtful trail shrinks to its brightest point.
    return (
        _ROOT * (1 + error / floor) ** (1 / _ROOT) + _SHAPE_WEIGHT * (1 - cosine)
    ).mean() + _EDGE_WEIGHT * misfit


def _phase(shift: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    down, along = shift.view(-1, 2, 1, 1).split(1, 1)
    return torch.exp(-2j * math.pi * (down * rows + along * columns))


def shift_between(own: Tensor, wanted: Tensor, shape: tuple[int, int]) -> Tensor:
    """``(N, 2)`` pixels, from the correlation's peak and a parabola through its neighbours."""
    rows, columns = frequencies(own.real.new_empty(shape))
    smoothing = torch.exp(-20 * (rows.square() + columns.square()))
    match = from_spectrum(own * wanted.conj() * smoothing, shape)[:, 0]
    peak = torch.stack(torch.unravel_index(match.flatten(1).argmax(1), shape), 1)

    def at(offset: Tensor) -> Tensor:
        return match[torch.arange(len(match)), *((peak + offset) % shape[0]).T]

    middle, units = at(torch.tensor([0, 0])), torch.eye(2, dtype=torch.long)
    parts = [(at(u) - at(-u)) / (2 * (2 * middle - at(u) - at(-u))).clamp_min(1e-12) for u in units]
    return (peak + shape[0] // 2) % shape[0] - shape[0] // 2 + torch.stack(parts, 1).clamp(-1, 1)
