"""Train the motion reader on cells of simulated photographs."""

from collections.abc import Callable, Iterator

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d, cross_entropy

from deblur.diagnosis.regions.cepstra import REACH, STRIDE, local_cepstra
from deblur.diagnosis.regions.reader import MotionReader, lags
from deblur.training.layers.sampler import Sampler
from deblur.training.layers.simulator import simulate
from deblur.training.pool import Pool

_SIDE, _PICTURES, _CELLS_USED = 192, 4, 40
_SHUFFLED = 3000  # Cells are held, so that a batch comes from many pictures.
_SHORTEST, _LONGEST, _STILL = 4.0, 60.0, 1.3  # Pixels.
_TOLERANCE = 0.45, 0.02  # A label's deviation: pixels, and a share of the length.


def loss_of(
    network: MotionReader, random: Generator, pool: Pool, batch: int
) -> Callable[[], Tensor]:
    """The cross entropy against a narrow bump at the motion of each layer that a cell shows."""
    fresh = _cells(random, pool, network.last.weight.device)
    held = [next(fresh) for _ in range(batch)]

    def loss() -> Tensor:
        held.extend(next(fresh) for _ in range(batch * (1 + (len(held) < _SHUFFLED))))
        chosen = [held.pop(random.integers(len(held))) for _ in range(batch)]
        cepstra, motions, shares = map(torch.stack, zip(*chosen, strict=True))
        return cross_entropy(network(cepstra), (shares[..., None] * _labels(motions)).sum(1))

    return loss


def _cells(random: Generator, pool: Pool, device: torch.device) -> Iterator[tuple[Tensor, ...]]:
    while True:
        longest = _SHORTEST + (_LONGEST - _SHORTEST) * random.random() ** 1.3
        shots = simulate(Sampler(random, _PICTURES, device), pool, _SIDE, 1, longest)
        motions = shots.motions[..., STRIDE // 2 :: STRIDE, STRIDE // 2 :: STRIDE].flatten(2).mT
        shares = avg_pool2d(shots.coverage, STRIDE).flatten(2).mT
        for grey, *truth in zip(shots.blurred[:, 0], motions, shares, strict=True):
            used = random.permutation(shares.shape[1])[
                : _CELLS_USED // (1 if truth[0].any() else 3)
            ]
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
