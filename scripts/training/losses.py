"""What each stage of training lowers, on a batch that it draws."""

import torch
from numpy.random import Generator
from torch import Tensor

from deblur.priors.learned import has_fast_bfloat16
from deblur.priors.network import Network
from scripts.training.batches import draw_batch, draw_noisy
from scripts.training.pool import Pool


def denoising_loss(network: Network, random: Generator, pool: Pool) -> Tensor:
    """The error of one pass of the U-Net on white noise."""
    device = network.schedule.device
    noisy, sharp, level = draw_noisy(random, pool, device)
    with torch.autocast(device.type, torch.bfloat16, enabled=has_fast_bfloat16(device)):
        correction = network.denoiser(noisy, level)
    return _log_error(noisy + correction - sharp, (level / 5).square())


def deblurring_loss(
    network: Network, random: Generator, pool: Pool, *, large: bool = False
) -> Tensor:
    """The error after all the network's steps."""
    device = network.schedule.device
    batch = draw_batch(random, pool, device, large=large)
    *_, canvas = network.unroll(batch.problem, bfloat16=has_fast_bfloat16(device))
    scene = batch.problem.crop(canvas)
    error = scene - batch.sharp
    # How far above white a highlight lies matters little, since it is clipped again.
    visible = scene.minimum(batch.ceiling) - batch.ceiling
    error = torch.where(batch.sharp > batch.ceiling, visible.lerp(error, 0.1), error)
    return _log_error(error, (batch.problem.noise / 2).square() + 2e-5)


def _log_error(error: Tensor, floor: Tensor) -> Tensor:
    """Mean log error, which is PSNR, with a floor so that blank patches cannot dominate."""
    return (error.square().mean((1, 2, 3), keepdim=True) + floor).log().mean()
