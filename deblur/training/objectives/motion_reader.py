"""Train the motion reader on cells of simulated photographs."""

from collections.abc import Iterator

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d, cross_entropy

from deblur.diagnosis.regions.cepstra import REACH, STRIDE, local_cepstra
from deblur.diagnosis.regions.reader import MotionReader, lags
from deblur.training.descent import Loss, replayed
from deblur.training.pool import Pool
from deblur.training.simulator.exposure import in_motion
from deblur.training.simulator.sampler import Sampler

_SIDE, _PICTURES, _CELLS_USED = 192, 4, 40
_SHORTEST, _LONGEST, _STILL = 4.0, 60.0, 1.3  # Pixels.
_TOLERANCE = 0.45, 0.02  # A label's deviation: pixels, and a share of the length.


def loss_of(network: MotionReader, random: Generator, pool: Pool, batch: int) -> Loss:
    """The cross entropy against a narrow bump at the motion of each layer that a cell shows."""
    batches = replayed(random, _cells(random, pool, network.last.weight.device), batch, 1)

    def loss(_: int) -> Tensor:
        cepstra, motions, shares = map(torch.stack, zip(*next(batches), strict=True))
        return cross_entropy(network(cepstra), (shares[..., None] * _labels(motions)).sum(1))

    return loss


def _cells(random: Generator, pool: Pool, device: torch.device) -> Iterator[tuple[Tensor, ...]]:
    while True:
        longest = _SHORTEST + (_LONGEST - _SHORTEST) * random.random() ** 1.3
        shots, movements = in_motion(Sampler(random, _PICTURES, device), pool, _SIDE, 1, longest)
        motions = torch.cat([each.motion for each in movements], 1)
        motions = motions[..., STRIDE // 2 :: STRIDE, STRIDE // 2 :: STRIDE].flatten(2).mT
        shares = avg_pool2d(shots.coverage, STRIDE).flatten(2).mT
        for grey, *truth in zip(shots.blurred[:, 0], motions, shares, strict=True):
            count = _CELLS_USED // (1 if truth[0].any() else 3)
            used = random.permutation(shares.shape[1])[:count]
            parts = local_cepstra(grey).flatten(0, 1), *truth
            yield from zip(*(part[used] for part in parts), strict=True)


def _labels(motions: Tensor) -> Tensor:
    places, each = lags(motions.device).flatten(), motions[..., None]
    distances = torch.minimum((places - each).abs(), (places + each).abs())
    bumps = (
        (-(distances / (_TOLERANCE[0] + _TOLERANCE[1] * each.abs())).square() / 2)
        .clamp_min(-60)
        .softmax(-1)
    )
    is_still, is_longer = each.abs() < _STILL, each.real.abs().maximum(each.imag.abs()) > REACH
    return torch.cat((bumps * ~(is_still | is_longer), is_still, is_longer), -1)
