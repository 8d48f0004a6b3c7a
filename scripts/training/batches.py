"""Training examples: a sharp patch, and the problem that a camera would make of it."""

import io
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from deblur.operators.fourier import apply_filter, transfer_function
from deblur.problems.deconvolution import Deconvolution
from scripts.training import scenes
from scripts.training.blurs import mismeasured, random_kernel
from scripts.training.scenes import Picture

PATCH = 64
SMALLEST_SIDE = 96
_REDUCED_SIDES = (300, 420, 600, 850)
_SHARES = {"photographs": 0.56, "leaves": 0.35, "text": 0.04, "spots": 0.05}


@dataclass(frozen=True)
class Batch:
    """Problems with their answers; `ceiling` is where each image's sensor clipped."""

    problem: Deconvolution
    sharp: Tensor
    ceiling: Tensor


def build_pool(photographs: list[Picture], seed: int, generated: int) -> dict[str, list[Picture]]:
    """Photographs at several sizes, and `generated` scenes, by kind."""
    random = np.random.default_rng(seed)
    reduced = [size for photograph in photographs for size in _reductions(photograph)]
    return {
        "photographs": reduced,
        "leaves": [scenes.dead_leaves(random, reduced) for _ in range(generated)],
        "text": [scenes.text(random) for _ in range(1 + generated // 8)],
        "spots": [scenes.spots(random) for _ in range(1 + generated // 8)],
    }


def draw_batch(random: Generator, pool: dict[str, list[Picture]], device: torch.device) -> Batch:
    """Patches that share a boundary model and are all grey or all colour."""
    circular, colour = random.random() < 0.75, random.random() < 0.32
    count, kernel_side = (4, 31) if circular else (2, int(random.choice([17, 25])))
    reach = 0 if circular else kernel_side // 2
    inside = (..., slice(reach, reach + PATCH), slice(reach, reach + PATCH))
    sharp = torch.stack([_patch(random, pool, PATCH + 2 * reach, colour) for _ in range(count)])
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


def _reductions(photograph: Picture) -> list[Picture]:
    """Reduction removes a large photograph's own noise and softness; small ones are kept too."""
    image = Image.fromarray(photograph)
    shortest = min(image.size)
    sides = [side for side in _REDUCED_SIDES if side < 0.8 * shortest]
    sides += [shortest] if shortest < 1.25 * _REDUCED_SIDES[-1] else []
    sizes = [(image.width * side // shortest, image.height * side // shortest) for side in sides]
    return [np.asarray(image.resize(size, Image.Resampling.LANCZOS)) for size in sizes]


def _patch(random: Generator, pool: dict[str, list[Picture]], side: int, colour: bool) -> Tensor:
    pictures = pool[random.choice(list(_SHARES), p=list(_SHARES.values()))]
    candidates = []
    for _ in range(2):  # The busier of two, since empty sky teaches little.
        picture = pictures[random.integers(len(pictures))]
        top, left = random.integers(np.subtract(picture.shape[:2], side - 1))
        candidates.append(picture[top : top + side, left : left + side])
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
