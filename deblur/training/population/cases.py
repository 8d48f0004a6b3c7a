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

from deblur.feasibility import kernels
from deblur.formation.tone import SRGB
from deblur.training import camera, scenes
from deblur.training.blurs import lens, shake
from deblur.training.scenes import Picture
from deblur.training.shots import blurred_by

KINDS = ("shake", "roll", "depth", "night", "text", "pattern", "phone", "grain", "sharp")
SIDE = 336
_POSES, _SLOPE_LAYERS = 48, 7
_LINEAR_SHARE = 0.7

Blur = Callable[[Generator, Tensor], Tensor]


class Case(NamedTuple):
    """What the camera recorded, and the truth."""

    picture: Picture
    truth: Picture


@torch.no_grad()
def draw_case(random: Generator, photograph: Picture, kind: str) -> Case:
    """A picture with no blur is its own truth."""
    scene = _scene(random, photograph, kind)
    if kind == "sharp":
        return Case(_bytes(scene), _bytes(scene))
    is_linear = kind == "night" or random.random() < _LINEAR_SHARE
    light = SRGB.to_light(scene) if is_linear else scene
    if kind == "night":
        light = camera.with_lamps(random, light, most=25)
    blurs: dict[str, Blur] = {"shake": _shaken, "roll": _rolled, "depth": _defocused}
    usual = _shaken, _rolled, _shaken if kind == "night" else _defocused
    pair = torch.stack((blurs.get(kind, usual[random.integers(3)])(random, light), light))
    blurred, sharp = SRGB.from_light(pair) if is_linear else pair
    plain = partial(camera.add_white_noise, level=random.uniform(0.002, 0.015))
    sensors = {"phone": camera.as_a_phone, "grain": camera.add_grain}
    sensor = sensors.get(kind, camera.record if random.random() < 0.7 else plain)
    recorded = sensor(random, blurred.clamp(0, 1))[0].where(blurred < 1, 1)
    return Case(_bytes(recorded), _bytes(sharp))


def _scene(random: Generator, photograph: Picture, kind: str) -> Tensor:
    if kind in ("text", "pattern"):
        printed = (scenes.page if kind == "text" else scenes.pattern)(random, SIDE)
        return torch.from_numpy(printed).expand(3, -1, -1)
    height, width = photograph.shape[:2]
    side = min(height, width) * random.uniform(0.55, 1)
    if kind == "sharp":  # Reduced, every photograph would be plainly so.
        side = min(side, SIDE * random.uniform(0.8, 1.3))
    top, left = (random.uniform(0, length - side) for length in (height, width))
    box = left, top, left + side, top + side
    square = Image.fromarray(photograph).resize((SIDE, SIDE), Image.Resampling.LANCZOS, box)
    return torch.from_numpy(np.array(square)).permute(2, 0, 1) / 255


def _shaken(random: Generator, light: Tensor) -> Tensor:
    trail = shake(random, 2 * int(math.exp(random.uniform(math.log(4), math.log(44)))) + 1)
    kernel = torch.from_numpy(gaussian_filter(trail.numpy(), random.uniform(0, 1)))
    if random.random() < 0.15:
        kernel = kernels.motion(random.uniform(5, 40), random.uniform(0, 180))
    return _under(light, kernel)


def _rolled(random: Generator, light: Tensor) -> Tensor:
    """By up to 3° about any point: steadily, along a bent path, or as a part of a shake."""
    time = np.linspace(-0.5, 0.5, _POSES)
    turn = math.radians(random.uniform(1, 3)) * random.choice([-1, 1])
    bend = random.integers(2) * random.normal(0, 0.06, (2, 1)) * (time**2 - 1 / 12)
    shifts = turn * random.uniform(-2, 2, (2, 1)) * time + bend
    if random.random() < 0.5:
        path = gaussian_filter(random.normal(size=(2, _POSES)), (0, 5)).cumsum(1)
        path -= path.mean(1, keepdims=True)
        turn, shifts = (
            turn * random.uniform(0.3, 1),
            path / np.abs(path).max() * random.uniform(0.02, 0.1),
        )
    cosine, sine = np.cos(turn * time), np.sin(turn * time)
    poses = torch.from_numpy(np.stack((cosine, -sine, shifts[0], sine, cosine, shifts[1]), 1))
    grid = affine_grid(poses.float().view(-1, 2, 3), [_POSES, *light.shape], align_corners=False)
    moved = grid_sample(light.expand(_POSES, -1, -1, -1), grid, "bilinear", "reflection", False)
    return moved.mean(0)


def _defocused(random: Generator, light: Tensor) -> Tensor:
    """At one depth, at two that meet along an edge, or over a slope."""
    radius, seed = math.exp(random.uniform(math.log(1.8), math.log(13))), random.integers(2**32)
    count, nearest = random.choice([1, 2, _SLOPE_LAYERS]), radius * random.uniform(0.2, 0.8)
    if count == 1 and random.random() < 0.3:
        return _under(light, kernels.gaussian(radius / 2.5))
    radii = np.geomspace(radius, max(1.2, nearest), count)
    layers = torch.stack([_under(light, lens(np.random.default_rng(seed), r)) for r in radii])
    angle, places = random.uniform(0, 2 * math.pi), torch.linspace(-1, 1, SIDE)
    depth = math.cos(angle) * places + math.sin(angle) * places[:, None] + random.uniform(-0.4, 0.4)
    depth = (depth * (SIDE / 4 if count == 2 else 1) / 2 + 0.5).clamp(0, 1) * (count - 1)
    weights = (1 - (depth - torch.arange(count)[:, None, None]).abs()).relu()
    return torch.sum(layers * weights[:, None], 0)


def _under(light: Tensor, kernel: Tensor) -> Tensor:
    return torch.stack([blurred_by(plane, kernel / kernel.sum()) for plane in light])


def _bytes(image: Tensor) -> Picture:
    return (255 * image.clamp(0, 1)).round().byte().permute(1, 2, 0).contiguous().numpy()
