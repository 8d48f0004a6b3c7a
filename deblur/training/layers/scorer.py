"""Train the region scorer on the fields that are really proposed for simulated photographs."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits

from deblur.diagnosis.blind.backbone import CELL
from deblur.diagnosis.regions.fields import Field, at_pixels, propose_fields
from deblur.diagnosis.regions.reader import MotionReader
from deblur.diagnosis.regions.scorer import RegionScorer, planes_of
from deblur.training.layers.sampler import Sampler
from deblur.training.layers.simulator import simulate, simulate_still
from deblur.training.pool import Pool

_SIDE, _PICTURES = 240, 2
_SHORTEST, _LONGEST = 4.0, 56.0  # Pixels.
_STILL_SHARE = 0.35  # Most real pictures are, and only their false fields become examples.
_USES, _MOST_HELD = 4, 6000  # An example costs far more to make than to learn from.
# A field counts as right up to the first error, and as wrong from the second; shares of the length.
_ERRORS, _BENDS = (0.12, 0.32), (0.15, 0.35)


class Example(NamedTuple):
    """A picture, a field, and the share of each cell that moved so."""

    grey: Tensor
    field: Field
    shares: Tensor


def loss_of(
    network: RegionScorer, reader: MotionReader, random: Generator, pool: Pool, batch: int
) -> Callable[[], Tensor]:
    """The cross entropy of each cell's share."""
    fresh = _examples(reader, random, pool)
    held = [next(fresh) for _ in range(batch)]

    def loss() -> Tensor:
        held.extend(next(fresh) for _ in range(max(1, batch // _USES)))
        del held[:-_MOST_HELD]
        # The later ones are drawn more often, as the earlier have been seen more.
        places = (len(held) * random.random(batch) ** 0.5).astype(int)
        chosen = [_posed(random, held[place]) for place in places]
        planes = torch.stack([planes_of(each.grey, each.field) for each in chosen])
        shares = torch.stack([each.shares for each in chosen])
        return binary_cross_entropy_with_logits(network(planes)[:, 0], shares)

    return loss


def _examples(reader: MotionReader, random: Generator, pool: Pool) -> Iterator[Example]:
    device = reader.last.weight.device
    while True:
        longest = _SHORTEST + (_LONGEST - _SHORTEST) * random.random() ** 1.3
        draw, is_still = Sampler(random, _PICTURES, device), random.random() < _STILL_SHARE
        shots = (
            simulate_still(draw, pool, _SIDE)
            if is_still
            else simulate(draw, pool, _SIDE, 1, longest)
        )
        motions = shots.motions[..., CELL // 2 :: CELL, CELL // 2 :: CELL]
        visible = avg_pool2d(shots.coverage, CELL) * _falling(shots.bends, *_BENDS)
        for grey, true, shares in zip(shots.blurred[:, 0], motions, visible, strict=True):
            for field in propose_fields(reader.read(grey)):
                down, across = at_pixels(field.motions.to(device), (_SIDE, _SIDE), CELL)
                found = torch.complex(across, down)
                error = torch.minimum((true - found).abs(), (true + found).abs()) / (true.abs() + 2)
                right = (shares * _falling(error, *_ERRORS) * (true != 0)).sum(0)
                yield Example(grey.half(), field, right.clamp(0, 1))


def _falling(values: Tensor, start: float, end: float) -> Tensor:
    return ((end - values) / (end - start)).clamp(0, 1)


def _posed(random: Generator, example: Example) -> Example:
    """Flipped, turned, and at another contrast."""
    grey, field, shares = example
    flips, is_turned = [dim for dim in (-2, -1) if random.random() < 0.5], random.random() < 0.5

    def posed(maps: Tensor) -> Tensor:
        return maps.flip(flips).mT if is_turned else maps.flip(flips)

    signs = torch.tensor([-1 if dim in flips else 1 for dim in (-2, -1)], device="cpu")
    motions = posed(field.motions * signs[:, None, None] * random.choice([-1, 1]))
    field = Field(motions.flip(0) if is_turned else motions, posed(field.facts))
    return Example(posed(grey.float()) * random.uniform(0.7, 1.15), field, posed(shares))
