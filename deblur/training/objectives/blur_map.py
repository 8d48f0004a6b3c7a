"""Train the blur-map network on simulated photographs whose blur is known in every cell."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn.functional import avg_pool2d, cross_entropy

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.backbone import CELL
from deblur.diagnosis.blind.scoring.blur_map_network import RADII, BlurMapNetwork, Kind, step_of
from deblur.feasibility import kernels
from deblur.ground.devices import fast_precision
from deblur.training.descent import Loss, posed, replayed
from deblur.training.pool import Pool
from deblur.training.simulator.blurs import convolution
from deblur.training.simulator.exposure import expose
from deblur.training.simulator.kernels import lens, shake
from deblur.training.simulator.sampler import Sampler
from deblur.training.simulator.scene import Scene

_SIDE, _CANVAS, _SUBJECT_SHARE, _USES = 128, 192, 0.4, 8
_KIND_WEIGHT = 0.6  # Of the kind's cross entropy, against the radius's.
_LEAST_KIND_RADIUS = 1.6  # In pixels; smaller blurs get no label for their kind.
_SHARP_RATIOS = (0.03, 0.12)  # Fine over coarse band energy, from a soft scene to a sharp one.
_ENERGY_FLOOR = 2e-6  # Added to both, so that blank cells count as sharp.


class Example(NamedTuple):
    """A picture, and each cell's soft labels, weighted by the sharpness of the source scene."""

    picture: Tensor
    radii: Tensor
    kinds: Tensor


def loss_of(network: BlurMapNetwork, random: Generator, pool: Pool, batch: int) -> Loss:
    """The cross entropy of each cell's radius and kind."""
    draw = Sampler(random, batch, next(network.parameters()).device)
    batches = replayed(random, _examples(draw, pool), batch, _USES)

    def loss(_: int) -> Tensor:
        chosen = (posed(random, *each) for each in next(batches))
        pictures, radii, kinds = (torch.stack(x).float() for x in zip(*chosen, strict=True))
        with fast_precision(pictures.device):
            by_radius, by_kind = network(pictures)
        return cross_entropy(by_radius, radii) + _KIND_WEIGHT * cross_entropy(by_kind, kinds)

    return loss


def _examples(draw: Sampler, pool: Pool) -> Iterator[Example]:
    """A ground, and often a subject, under a blur each."""
    while True:
        scene = Scene.drawn(draw, pool, _CANVAS, 1, (_SUBJECT_SHARE,), bokeh=0)
        drawn = [[_draw_blur(draw.random) for _ in range(draw.count)] for _ in scene.layers]
        shots = expose(draw, scene, [convolution([k for k, _ in each]) for each in drawn], _SIDE)
        labels = torch.stack([torch.stack([label for _, label in each]) for each in drawn])
        cover = avg_pool2d(shots.coverage, CELL).clamp(0, 1)
        truths = torch.einsum("lnk,nlyx->nkyx", labels.to(cover), cover)
        for picture, sharp, truth in zip(shots.blurred, shots.sharp, truths, strict=True):
            truth = (truth * _label_weight(sharp[0].clamp(0, 1).cpu()).to(truth)).half()
            yield Example(picture.half(), truth[:RADII], truth[RADII:])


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
    return kernel, truth


def _label_weight(scene: Tensor) -> Tensor:
    """0 for cells that were soft in the photograph itself, whose true blur is thus unknown."""
    fine, middle, coarse = (gaussian_filter(scene.numpy(), width) for width in (0.7, 1.5, 4))
    bands = torch.from_numpy(np.stack((scene.numpy() - fine, middle - coarse))).square()
    detail, shading = (
        gaussian_filter(avg_pool2d(bands, CELL).numpy(), 1.5, axes=(1, 2)) + _ENERGY_FLOOR
    )
    return torch.from_numpy(np.interp(detail / shading, _SHARP_RATIOS, (0, 1))).float()
