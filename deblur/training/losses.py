"""What each stage of training lowers, on a batch that it draws."""

import torch
from numpy.random import Generator
from torch import Tensor

from deblur.formation.highlights import separated
from deblur.ground.devices import has_fast_bfloat16
from deblur.priors.learned import with_initial_estimate
from deblur.priors.network import FEW_STEPS, FEWEST_STEPS, STEPS, Network
from deblur.training.batches import draw_batch, draw_noisy
from deblur.training.pool import Pool

_INITIAL_ITERATIONS, _HIGHLIGHT_ITERATIONS = 8, 20
# How often each way through the network is trained, so that the short ones are good too.
_WAYS, _WAY_SHARES = (tuple(range(STEPS)), FEW_STEPS, FEWEST_STEPS), (0.55, 0.3, 0.15)


def denoising_loss(network: Network, random: Generator, pool: Pool) -> Tensor:
    """The error of one pass of the U-Net on white noise."""
    device = network.schedule.device
    noisy, sharp, level = draw_noisy(random, pool, device)
    with torch.autocast(device.type, torch.bfloat16, enabled=has_fast_bfloat16(device)):
        correction = network.denoiser(noisy, level)
    return _log_error(noisy + correction - sharp, (level / 5).square())


def deblurring_loss(network: Network, random: Generator, pool: Pool) -> Tensor:
    """The error after some of the network's steps, or all, as it would be seen."""
    device = network.schedule.device
    batch = draw_batch(random, pool, device)
    layers = separated(batch.problem, _HIGHLIGHT_ITERATIONS)
    steps = _WAYS[random.choice(len(_WAYS), p=_WAY_SHARES)]
    is_sparse = len(steps) < STEPS
    problem, start = with_initial_estimate(layers.dim, _INITIAL_ITERATIONS, is_sparse, steps[0])
    *_, canvas = network.unroll(problem, start, "bfloat16", steps)
    scene = layers.scene(problem.crop(canvas))
    # How far beyond white or black a pixel lies matters little, since it is clipped again.
    visible = scene.clamp(batch.black, batch.white) - batch.sharp.clamp(batch.black, batch.white)
    beyond = (batch.sharp > batch.white) | (batch.sharp < batch.black)
    error = scene - batch.sharp
    error = torch.where(beyond, visible.lerp(error, 0.1), error)
    return _log_error(error, (problem.noise / 2).square() + 2e-5)


def _log_error(error: Tensor, floor: Tensor) -> Tensor:
    """Mean log error, which is PSNR, with a floor so that blank patches cannot dominate."""
    return (error.square().mean((1, 2, 3), keepdim=True) + floor).log().mean()
