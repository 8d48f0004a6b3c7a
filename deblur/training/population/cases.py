"""Seeded photographs of every kind that a blind estimate meets, each with its truth."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from deblur import kernels
from deblur.tone import SRGB
from deblur.training import camera, scenes
from deblur.training.blurs import lens, shake
from deblur.training.scenes import Picture
from deblur.training.shots import blurred_by, two_regions

KINDS = ("shake", "roll", "depth", "night", "text", "pattern", "phone", "grain", "sharp")
SIDE = 336
_POSES = 32
_LINEAR_SHARE = 0.7

Blur = Callable[[Generator, Tensor], Tensor]


class Case(NamedTuple):
    """What the camera recorded, the truth, and whether it was linear light that was blurred."""

    picture: Picture
    truth: Picture
    is_linear: bool


@torch.no_grad()
def draw_case(random: Generator, photograph: Picture, kind: str) -> Case:
    """A picture with no blur is its own truth."""
    scene = _scene(random, photograph, kind)
    if kind == "sharp":
        return Case(_bytes(scene), _bytes(scene), False)
    is_linear = kind == "night" or random.random() < _LINEAR_SHARE
    light = SRGB.to_light(scene) if is_linear else scene
    if kind == "night":
        light = camera.with_lamps(random, light, most=25)
    blurs: dict[str, Blur] = {"shake": _shaken, "roll": _rolled, "depth": _defocused}
    usual = (_shaken, _shaken, _rolled) if kind == "night" else (_shaken, _shaken, _defocused)
    pair = torch.stack((blurs.get(kind, usual[random.integers(3)])(random, light), light))
    blurred, sharp = SRGB.from_light(pair) if is_linear else pair
    plain = partial(camera.add_white_noise, level=random.uniform(0.002, 0.015))
    sensors = {"phone": camera.as_a_phone, "grain": camera.add_grain}
    sensor = sensors.get(kind, camera.record if random.random() < 0.7 else plain)
    recorded = sensor(random, blurred.clamp(0, 1))[0].where(blurred < 1, 1)
    return Case(_bytes(recorded), _bytes(sharp), is_linear)


def _scene(random: Generator, photograph: Picture, kind: str) -> Tensor:
    if kind in ("text", "pattern"):
        printed = (scenes.page if kind == "text" else scenes.pattern)(random, SIDE)
        return torch.from_numpy(printed).expand(3, -1, -1)
    height, width = photograph.shape[:2]
    side = min(height, width) * random.uniform(0.55, 1)
    top, left = (random.uniform(0, length - side) for length in (height, width))
    box = left, top, left + side, top + side
    square = Image.fromarray(photograph).resize((SIDE, SIDE), Image.Resampling.LANCZOS, box)
    return torch.from_numpy(np.array(square)).permute(2, 0, 1) / 255


def _shaken(random: Generator, light: Tensor) -> Tensor:
    trail = shake(random, 2 * int(math.exp(random.uniform(math.log(5), math.log(40)))) + 1)
    kernel = torch.from_numpy(gaussian_filter(trail.numpy(), random.uniform(0, 1)))
    if random.random() < 0.15:
        kernel = kernels.motion(random.uniform(5, 40), random.uniform(0, 180))
    return _under(light, kernel)


def _rolled(random: Generator, light: Tensor) -> Tensor:
    """By up to 3° about any point, along a path that is straight or bent."""
    time = np.linspace(-0.5, 0.5, _POSES)
    turn = math.radians(random.uniform(1, 3)) * random.choice([-1, 1])
    bend = random.integers(2) * random.normal(0, 0.06, (2, 1)) * (time**2 - 1 / 12)
    shifts = turn * random.uniform(-2, 2, (2, 1)) * time + bend
    cosine, sine = np.cos(turn * time), np.sin(turn * time)
    poses = torch.from_numpy(np.stack((cosine, -sine, shifts[0], sine, cosine, shifts[1]), 1))
    grid = affine_grid(poses.float().view(-1, 2, 3), [_POSES, *light.shape], align_corners=False)
    moved = grid_sample(light.expand(_POSES, -1, -1, -1), grid, "bilinear", "reflection", False)
    return moved.mean(0)


def _defocused(random: Generator, light: Tensor) -> Tensor:
    """At one depth, or at two."""
    radius = math.exp(random.uniform(math.log(1.8), math.log(10)))
    far = lens(random, radius) if random.random() < 0.8 else kernels.gaussian(radius / 2.5)
    if random.random() < 0.45:
        return _under(light, far)
    near = lens(random, max(1.8, radius * random.uniform(0.4, 1.5)))
    cover = two_regions(random, SIDE, random.choice([3, 25]))
    return _under(light, far).lerp(_under(light, near), cover)


def _under(light: Tensor, kernel: Tensor) -> Tensor:
    return torch.stack([blurred_by(plane, kernel / kernel.sum()) for plane in light])


def _bytes(image: Tensor) -> Picture:
    return (255 * image.clamp(0, 1)).round().byte().permute(1, 2, 0).contiguous().numpy()
