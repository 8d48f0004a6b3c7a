"""Train the region scorer on the fields that are really proposed for simulated photographs."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits

from deblur.diagnosis.blind.backbone import CELL
from deblur.diagnosis.regions.fields import Field, at_pixels, propose_fields
from deblur.diagnosis.regions.reader import MotionReader
from deblur.diagnosis.regions.scorer import RegionScorer, planes_of
from deblur.priors.packaged import packaged
from deblur.training.descent import Loss, replayed
from deblur.training.pool import Pool
from deblur.training.simulator.blurs import Movement
from deblur.training.simulator.exposure import Exposures, expose, in_motion
from deblur.training.simulator.sampler import Sampler
from deblur.training.simulator.scene import Scene

_SIDE, _PICTURES = 240, 2
_SHORTEST, _LONGEST = 4.0, 56.0  # Pixels.
_STILL_SHARE = 0.35  # Most real pictures are, and only their false fields become examples.
_USES = 4
# A field counts as right up to the first error, and as wrong from the second; shares of the length.
_ERRORS, _BENDS = (0.12, 0.32), (0.15, 0.35)


class Example(NamedTuple):
    """A picture, a field, and the share of each cell that moved so."""

    grey: Tensor
    field: Field
    shares: Tensor


def loss_of(network: RegionScorer, random: Generator, pool: Pool, batch: int) -> Loss:
    """The cross entropy of each cell's share, for fields from the packaged reader."""
    reader = packaged(MotionReader, "motion_reader", next(network.parameters()).device)
    batches = replayed(random, _examples(reader, random, pool), batch, _USES)

    def loss(_: int) -> Tensor:
        chosen = [_posed(random, each) for each in next(batches)]
        planes = torch.stack([planes_of(each.grey, each.field) for each in chosen])
        shares = torch.stack([each.shares for each in chosen])
        return binary_cross_entropy_with_logits(network(planes)[:, 0], shares)

    return loss


def _examples(reader: MotionReader, random: Generator, pool: Pool) -> Iterator[Example]:
    device = reader.last.weight.device
    while True:
        longest = _SHORTEST + (_LONGEST - _SHORTEST) * random.random() ** 1.3
        draw, is_still = Sampler(random, _PICTURES, device), random.random() < _STILL_SHARE
        shots, movements = (
            _still(draw, pool) if is_still else in_motion(draw, pool, _SIDE, 1, longest)
        )
        motions = torch.cat([each.motion for each in movements], 1)
        motions = motions[..., CELL // 2 :: CELL, CELL // 2 :: CELL]
        bends = torch.cat([each.bend for each in movements], 1)
        visible = avg_pool2d(shots.coverage, CELL) * _falling(bends, *_BENDS)
        for grey, true, shares in zip(shots.blurred[:, 0], motions, visible, strict=True):
            for field in propose_fields(reader.read(grey)):
                down, across = at_pixels(field.motions.to(device), (_SIDE, _SIDE), CELL)
                found = torch.complex(across, down)
                error = torch.minimum((true - found).abs(), (true + found).abs()) / (true.abs() + 2)
                right = (shares * _falling(error, *_ERRORS) * (true != 0)).sum(0)
                yield Example(grey.half(), field, right.clamp(0, 1))


def _still(draw: Sampler, pool: Pool) -> tuple[Exposures, list[Movement]]:
    """Nothing moved, though many are soft or streaked as if it had."""
    scene = Scene.drawn(draw, pool, _SIDE + 16, 1, bokeh=0.6, slanted=0.4)
    none = [Movement.drawn(draw, _SIDE, 0)]
    return expose(draw, scene, none, _SIDE), none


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
