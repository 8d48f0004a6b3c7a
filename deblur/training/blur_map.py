"""Train the blur-map network on simulated photographs whose blur is known in every cell."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn.functional import avg_pool2d, cross_entropy

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.backbone import CELL, fast_precision
from deblur.diagnosis.blind.scoring.blur_map_network import RADII, BlurMapNetwork, Kind, step_of
from deblur.feasibility import kernels
from deblur.training.blurs import lens, shake
from deblur.training.descent import Budget, descend, posed
from deblur.training.pool import Pool
from deblur.training.shots import blurred_by, draw_scene, expose, two_regions

_SIDE, _TWO_DEPTHS_SHARE = 128, 0.35
_KIND_WEIGHT = 0.6  # Of the kind's cross entropy, against the radius's.
_LEAST_CONTRAST = 0.2  # The factor by which augmentation may scale a picture.
_LEAST_KIND_RADIUS = 1.6  # In pixels; smaller blurs get no label for their kind.
_SHARP_RATIOS = (0.03, 0.12)  # Fine over coarse band energy, from a soft scene to a sharp one.
_ENERGY_FLOOR = 2e-6  # Added to both, so that blank cells count as sharp.


class Example(NamedTuple):
    """A picture, and each cell's soft labels, weighted by the sharpness of the source scene."""

    picture: Tensor
    radii: Tensor
    kinds: Tensor


@torch.no_grad()
def draw_example(random: Generator, pool: Pool) -> Example:
    """One scene under one blur, or a subject and its background under one each."""
    scene, (near, near_truth) = draw_scene(random, pool, _SIDE), _draw_blur(random)
    if random.random() < _TWO_DEPTHS_SHARE:
        mask, (far, far_truth) = two_regions(random, _SIDE, 0.5), _draw_blur(random)
        cover = blurred_by(mask, near)
        scene = draw_scene(random, pool, _SIDE).lerp(scene, mask)
        shot = expose(random, scene, lambda x: blurred_by(x, far).lerp(blurred_by(x, near), cover))
        truth = far_truth.lerp(near_truth, avg_pool2d(cover[None], CELL).clamp(0, 1))
    else:
        shot, truth = expose(random, scene, lambda x: blurred_by(x, near)), near_truth
    truth = (truth * _label_weight(scene)).half()
    return Example(shot.view.grey[None].half(), truth[:RADII], truth[RADII:])


def fit(
    network: BlurMapNetwork,
    examples: Sequence[Example],
    budget: Budget,
    batch: int = 14,
) -> None:
    """Minimise the cross entropy of each cell's radius and kind."""
    random = budget.random()

    def loss() -> Tensor:
        chosen = (posed(random, *examples[n]) for n in random.integers(len(examples), size=batch))
        pictures, radii, kinds = (torch.stack(x).float() for x in zip(*chosen, strict=True))
        # An example fills the range, as a part of a photograph seldom does.
        contrast, place = torch.from_numpy(random.random((2, batch, 1, 1, 1), np.float32))
        pictures = place.lerp(pictures, (_LEAST_CONTRAST + 1.5 * contrast).clamp_max(1))
        with fast_precision(pictures.device):
            by_radius, by_kind = network(pictures)
        return cross_entropy(by_radius, radii) + _KIND_WEIGHT * cross_entropy(by_kind, kinds)

    descend(network, loss, budget)


@torch.no_grad()
def radius_accuracy(network: BlurMapNetwork, examples: Sequence[Example]) -> float:
    """The share of cells, blank ones too, whose predicted radius is within one bin of 19%."""
    near = total = 0.0
    for picture, radii, _ in examples:
        miss = network(picture[None].float())[0][0].argmax(0) - radii.argmax(0)
        weight = radii.float().sum(0)
        near, total = near + float(weight[miss.abs() <= 1].sum()), total + float(weight.sum())
    return near / total


def _draw_blur(random: Generator) -> tuple[Tensor, Tensor]:
    """A kernel, and its soft labels for radius and kind."""
    choice, radius = random.random(), math.exp(random.uniform(math.log(0.8), math.log(24)))
    if choice < 0.15:
        kind, kernel = Kind.SOFTNESS, support.point()
    elif choice < 0.6:
        kind, kernel = Kind.DEFOCUS, lens(random, radius)
    elif choice < 0.7:
        kind, kernel = Kind.SOFTNESS, kernels.gaussian(radius**0.85 / 2)
    elif choice < 0.75:
        kind, kernel = Kind.SHAKE, kernels.motion(2 + 2 * radius, random.uniform(0, 180))
    else:
        trail = shake(random, 2 * int(4 + 2 * radius) + 1).numpy()
        trail = gaussian_filter(trail, random.exponential(0.4))
        kind, kernel = Kind.SHAKE, support.reframed(torch.from_numpy(trail / trail.sum()))
    radius = 2 * kernels.widths(kernel)[1]
    truth = torch.zeros(RADII + len(Kind))
    truth[:RADII] = (1 - (torch.arange(RADII) - min(step_of(radius), RADII - 1)).abs()).relu()
    truth[RADII + kind] = float(radius > _LEAST_KIND_RADIUS)
    return kernel, truth[:, None, None]


def _label_weight(scene: Tensor) -> Tensor:
    """0 for cells that were soft in the photograph itself, whose true blur is thus unknown."""
    fine, middle, coarse = (gaussian_filter(scene.numpy(), width) for width in (0.7, 1.5, 4))
    bands = torch.from_numpy(np.stack((scene.numpy() - fine, middle - coarse))).square()
    detail, shading = (
        gaussian_filter(avg_pool2d(bands, CELL).numpy(), 1.5, axes=(1, 2)) + _ENERGY_FLOOR
    )
    return torch.from_numpy(np.interp(detail / shading, _SHARP_RATIOS, (0, 1))).float()
