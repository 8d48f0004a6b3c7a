"""Training examples: a sharp patch, and the problem that a camera would make of it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.noise import Noise
from deblur.formation.tone import SRGB
from deblur.priors.network import to_opponent
from deblur.training import camera
from deblur.training.blurs import random_kernel, wrapped
from deblur.training.photograph import photograph
from deblur.training.pool import Pool, draw_patch

_PATCH, _LARGE_PATCH = 64, 96
_DENOISING_PATCHES = 12
# Shares of batches. A laboratory's have white noise and an exact kernel, and nothing else amiss.
_COLOUR_SHARE, _LABORATORY_SHARE, _CIRCULAR_SHARE, _LONG_SHARE = 0.5, 0.45, 0.85, 0.3
# Shares of the others.
_LINEAR_SHARE, _CLIPPED_SHARE, _MASKED_SHARE, _WRONG_SHARE = 0.5, 0.25, 0.06, 0.55
_NIGHT_SHARE = 0.25  # Of those in linear light.
_RULED_SHARE = 0.15  # Of patches.
_SHORT_KERNEL, _LONG_KERNELS, _FRAMED_KERNEL = 31, (51, 75, 101), 25


@dataclass(frozen=True)
class Batch:
    """Problems with their answers; `black` and `white` are where each image was clipped."""

    problem: Deconvolution
    sharp: Tensor
    black: Tensor
    white: Tensor


def draw_noisy(random: Generator, pool: Pool, device: torch.device) -> tuple[Tensor, ...]:
    """Patches with white noise, the same without it, and its level, as the denoiser sees them."""
    colour, count = random.random() < _COLOUR_SHARE, _DENOISING_PATCHES
    sharp = to_opponent(
        torch.stack([draw_patch(random, pool, _PATCH, colour) for _ in range(count)])
    )
    exponents = np.interp(
        random.random((count, 1, 1, 1)), (0, 0.15, 1), np.log((2e-3, 0.014, 0.23))
    )
    level = torch.from_numpy(exponents).float().exp()
    noisy = sharp + level * torch.from_numpy(random.standard_normal(sharp.shape, np.float32))
    return noisy.to(device), sharp.to(device), level.to(device)


def draw_batch(random: Generator, pool: Pool, device: torch.device) -> Batch:
    """Patches that share a boundary model and a tone curve, and are all grey or all colour."""
    colour, circular = random.random() < _COLOUR_SHARE, random.random() < _CIRCULAR_SHARE
    real = random.random() > _LABORATORY_SHARE
    linear, clipped, masked = (
        real and random.random() < share for share in (_LINEAR_SHARE, _CLIPPED_SHARE, _MASKED_SHARE)
    )
    count, side, kernel_side = _sizes(random, circular)
    reach = 0 if circular else kernel_side // 2
    whole, inside = side + 2 * reach, (..., slice(reach, reach + side), slice(reach, reach + side))
    patches = [draw_patch(random, pool, whole, colour) for _ in range(count)]
    sharp = torch.stack([_ruled(random, patch) for patch in patches])
    light = SRGB.to_light(sharp) if linear else sharp
    night = linear and random.random() < _NIGHT_SHARE
    if night:
        light = torch.stack([camera.with_lamps(random, each) for each in light])
        sharp = SRGB.from_light(light)
    elif clipped and random.random() < 0.6:
        bright = (light - 0.75 * light.amax((1, 2, 3), True)).relu()
        light = light + math.exp(random.uniform(0, 4 if linear else 3)) * bright
        sharp = SRGB.from_light(light) if linear else light

    given = [random_kernel(random, kernel_side) for _ in range(count)]
    shots = (
        photograph(
            random, *pair, real=real, linear=linear, wrong=real and random.random() < _WRONG_SHARE
        )
        for pair in zip(light, given, strict=True)
    )
    observed, noises = zip(*shots, strict=True)
    image = torch.stack(observed)[inside]
    deviations = torch.stack([noise.deviation[: 1 + colour, 0] for noise in noises], 1)
    black, white = _clipping(random, image, clipped)
    white = torch.ones_like(white) if night else white
    image = image.clamp(black, white).to(device)
    black, white = black.to(device), white.to(device)
    unknown = _patchy_mask(random, side).to(device) if masked else None
    problem = Deconvolution.of(
        image,
        torch.stack([wrapped(kernel, whole) for kernel in given])[:, None].to(device),
        Noise(deviations, torch.cat([noise.kernel_error for noise in noises])),
        circular=circular,
        evidence=Evidence.of(
            image, unknown=unknown, brighter=image >= white, darker=image <= black
        ),
        curve=SRGB if linear else None,
    )
    return Batch(problem, sharp[inside].to(device), black, white)


def _ruled(random: Generator, patch: Tensor) -> Tensor:
    """Now and then with thin lines, such as wires or a scan's rim, which the photographs lack."""
    if random.random() < _RULED_SHARE:
        for view in (patch, patch.mT)[:: random.choice([1, -1])][: random.integers(1, 3)]:
            side, width = view.shape[1], random.choice([1, 1, 2])
            start = random.choice([0, side - width, random.integers(side - width)])
            ink = random.uniform(0, 0.15) if random.random() < 0.75 else random.uniform(0.7, 1)
            view[:, start : start + width].mul_(random.uniform(0, 0.3)).add_(ink)
    return patch


def _sizes(random: Generator, circular: bool) -> tuple[int, int, int]:
    """How many patches, their side, and their kernels' side."""
    if not circular:
        return 2, _PATCH, _FRAMED_KERNEL
    if random.random() < _LONG_SHARE:
        return 2, _LARGE_PATCH, int(random.choice(_LONG_KERNELS))
    return 4, _PATCH, _SHORT_KERNEL


def _clipping(random: Generator, images: Tensor, clipped: bool) -> tuple[Tensor, Tensor]:
    """The black and the white at which each image is cut off."""
    black, white = (torch.full_like(images[:, :1, :1, :1], n) for n in (-torch.inf, torch.inf))
    if clipped:
        white = images.flatten(1).quantile(random.uniform(0.75, 0.99), 1).view_as(white)
    if clipped and random.random() < 0.35:
        black = images.flatten(1).quantile(random.uniform(0.02, 0.35), 1).view_as(black)
    return black, white


def _patchy_mask(random: Generator, side: int) -> Tensor:
    """Stuck pixels, and a box such as a stamp covers."""
    mask = torch.from_numpy(random.random((side, side)) < 0.005)
    (top, left), (height, width) = random.integers(0, side, 2), random.integers(4, 24, 2)
    mask[top : top + height, left : left + width] = True
    return mask
