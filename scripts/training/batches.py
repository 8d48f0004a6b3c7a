"""Training examples: a sharp patch, and the problem that a camera would make of it."""

import io
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from deblur.operators.fourier import apply_filter, transfer_function
from deblur.priors.network import to_opponent
from deblur.problems.deconvolution import Deconvolution
from scripts.training.blurs import mismeasured, random_kernel
from scripts.training.pool import Pool, draw_patch

PATCH, _LARGE_PATCH = 64, 96
_COLOUR_SHARE = 0.3
_DENOISING_PATCHES = 12


@dataclass(frozen=True)
class Batch:
    """Problems with their answers; `ceiling` is where each image's sensor clipped."""

    problem: Deconvolution
    sharp: Tensor
    ceiling: Tensor


def draw_noisy(random: Generator, pool: Pool, device: torch.device) -> tuple[Tensor, ...]:
    """Patches with white noise, the same without it, and its level, as the denoiser sees them."""
    colour, count = random.random() < _COLOUR_SHARE, _DENOISING_PATCHES
    sharp = to_opponent(
        torch.stack([draw_patch(random, pool, PATCH, colour) for _ in range(count)])
    )
    exponents = np.interp(
        random.random((count, 1, 1, 1)), (0, 0.15, 1), np.log((2e-3, 0.014, 0.23))
    )
    level = torch.from_numpy(exponents).float().exp()
    noisy = sharp + level * torch.from_numpy(random.standard_normal(sharp.shape, np.float32))
    return noisy.to(device), sharp.to(device), level.to(device)


def draw_batch(random: Generator, pool: Pool, device: torch.device, *, large: bool) -> Batch:
    """Patches that share a boundary model and are all grey or all colour."""
    circular, colour = random.random() < 0.75, random.random() < _COLOUR_SHARE
    count, kernel_side = (4, 31) if circular else (2, int(random.choice([17, 25])))
    side = PATCH
    if large and circular:
        count, side = 2, _LARGE_PATCH
    reach = 0 if circular else kernel_side // 2
    inside = (..., slice(reach, reach + side), slice(reach, reach + side))
    sharp = torch.stack([draw_patch(random, pool, side + 2 * reach, colour) for _ in range(count)])
    given = [random_kernel(random, kernel_side) for _ in range(count)]
    true = [mismeasured(random, kernel) if random.random() < 0.25 else kernel for kernel in given]
    overexposed = not circular and random.random() < 0.35
    if overexposed:
        sharp = sharp + random.uniform(1, 25) * (sharp - 0.75 * sharp.amax((1, 2, 3), True)).relu()
    blurred = _blur(sharp, true)[inside]
    observed = torch.stack([_record(random, image) for image in blurred])
    # The product's noise estimate aims at all that the model leaves out, and is not exact.
    error = (observed - _blur(sharp, given)[inside]).square().mean((1, 2, 3), keepdim=True).sqrt()
    noise = error * torch.from_numpy(np.exp(random.normal(0, 0.06, error.shape))).float()
    ceiling = torch.full_like(noise, torch.inf)
    if overexposed:
        ceiling = observed.flatten(1).quantile(random.uniform(0.85, 0.99), 1).view_as(noise)
    problem = Deconvolution.of(
        observed.minimum(ceiling).to(device),
        torch.stack(given)[:, None].to(device),
        noise.clamp_min(5e-4),
        circular=circular,
        clipped=(observed >= ceiling).to(device) if overexposed else None,
    )
    return Batch(problem, sharp[inside].to(device), ceiling.to(device))


def _blur(images: Tensor, kernels: list[Tensor]) -> Tensor:
    side = images.shape[-1]
    return apply_filter(images, transfer_function(torch.stack(kernels)[:, None], (side, side)))


def _record(random: Generator, image: Tensor) -> Tensor:
    """Add noise, which sometimes grows with brightness, and sometimes save as a JPEG."""
    exponent = (
        random.normal(np.log(0.016), 0.75) if random.random() < 0.85 else random.uniform(-7.6, -4)
    )
    level = torch.tensor(min(0.11, float(np.exp(exponent))))
    if random.random() < 0.1:
        level = level * (0.3 + 1.4 * image.clamp(0, 1)).sqrt()
    noisy = image + level * torch.from_numpy(random.standard_normal(image.shape, np.float32))
    if random.random() > 0.12:
        return noisy
    low, span = noisy.min(), max(1.0, float(noisy.max() - noisy.min()))
    pixels = ((noisy - low) * 255 / span).round().byte().permute(1, 2, 0).squeeze(-1).numpy()
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=int(random.integers(70, 98)))
    decoded = torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1)
    return decoded.float() * span / 255 + low
