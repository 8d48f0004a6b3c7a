"""The sharp pictures to train on, and patches of them."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from deblur.training import scenes
from deblur.training.scenes import Picture

SMALLEST_SIDE = 96
_REDUCED_SIDES = (220, 300, 420, 600, 850)
_SHARES = {"photographs": 0.7, "leaves": 0.22, "text": 0.04, "spots": 0.04}

Pool = dict[str, list[Picture]]
Track = Callable[[Iterable[Any], str], Iterable[Any]]
"""Iterates over the items under a labelled progress bar."""


def build_pool(
    photographs: list[Picture], seed: int, generated: int, track: Track = lambda items, _: items
) -> Pool:
    """Photographs at several sizes, and `generated` scenes, by kind."""
    random = np.random.default_rng(seed)
    reduced = [size for each in track(photographs, "Reducing") for size in _reductions(each)]
    seeds = track(random.spawn(generated), "Drawing scenes")
    return {
        "photographs": reduced,
        "leaves": [scenes.dead_leaves(each, reduced) for each in seeds],
        "text": [scenes.text(random) for _ in range(1 + generated // 8)],
        "spots": [scenes.spots(random) for _ in range(1 + generated // 8)],
    }


def draw_patch(
    random: Generator, pool: Pool, side: int, colour: bool, kind: str | None = None
) -> Tensor:
    """A random ``(1 or 3, side, side)`` crop, augmented by flips, rotation and colour jitter."""
    pictures = pool[kind or random.choice(list(_SHARES), p=list(_SHARES.values()))]
    pictures = [each for each in pictures if min(each.shape[:2]) >= side] or pictures
    # The busier of two, since flat patches give little gradient.
    candidates = [_cut(random, pictures[random.integers(len(pictures))], side) for _ in range(2)]
    chosen = max(candidates, key=lambda candidate: candidate[::4, ::4, 1].std())
    turned = np.rot90(chosen, int(random.integers(4)))[:: random.choice([1, -1])]
    patch: Tensor = torch.from_numpy(turned.transpose(2, 0, 1).copy()).float() / 255
    patch = patch[random.permutation(3)] if random.random() < 0.5 else patch
    patch = patch ** float(np.exp(random.normal(0, 0.2)))
    if not colour:
        weights = torch.from_numpy(random.dirichlet([3, 3, 3])).float()
        return (weights[:, None, None] * patch).sum(0, keepdim=True) * random.uniform(0.7, 1.5)
    saturation = random.uniform(0.6, 1.6)
    return patch.mean(0).lerp(patch, saturation) * random.uniform(0.7, 1.3)


def _cut(random: Generator, picture: Picture, side: int) -> Picture:
    """A random square crop, often rotated and rescaled against overfitting."""
    if (lack := side - min(picture.shape[:2])) > 0:
        picture = np.pad(picture, ((0, lack), (0, lack), (0, 0)), "symmetric")
    stride = random.uniform(1, 1.4) * np.exp(1j * random.uniform(0, np.pi / 2))
    span = int(side * (stride.real + stride.imag)) + 4
    if random.random() > 0.4 or span > min(picture.shape[:2]):
        span = side
    top, left = random.integers(np.subtract(picture.shape[:2], span - 1))
    square = picture[top : top + span, left : left + span]
    if span == side:
        return square
    corner = (span - side * stride) * (1 + 1j) / 2
    matrix = stride.real, -stride.imag, corner.real, stride.imag, stride.real, corner.imag
    return np.asarray(
        Image.fromarray(square).transform(
            (side, side), Image.Transform.AFFINE, matrix, Image.Resampling.BICUBIC
        )
    )


def _reductions(photograph: Picture) -> list[Picture]:
    """Reduction removes a large photograph's own noise and softness; small ones are kept too."""
    image = Image.fromarray(photograph)
    shortest = min(image.size)
    sides = [side for side in _REDUCED_SIDES if side < 0.8 * shortest]
    sides += [shortest] if shortest < 1.25 * _REDUCED_SIDES[-1] else []
    sizes = [(image.width * side // shortest, image.height * side // shortest) for side in sides]
    return [np.asarray(image.resize(size, Image.Resampling.LANCZOS)) for size in sizes]
