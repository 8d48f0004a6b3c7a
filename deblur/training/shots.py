"""Simulated photographs, blurred or not, with their ground truth."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, zoom
from torch import Tensor
from torch.nn.functional import interpolate, pad

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.view import View, finest_noise
from deblur.feasibility import kernels
from deblur.feasibility.operators.fourier import apply_filter, plane_shape, transfer_function
from deblur.formation.tone import SRGB, Curve
from deblur.training import camera, scenes
from deblur.training.blurs import length_of, lens, mismeasured, random_kernel, shake
from deblur.training.pool import Pool, draw_patch

_SHARP_SHARE, _LINE_SHARE, _THICK_SHARE, _VARYING_SHARE = 0.08, 0.06, 0.45, 0.22
_LONG_SHARE, _LENS_SHARE, _PATTERN_SHARE = 0.35, 0.08, 0.04
_ENLARGED_SHARE, _BOKEH_SHARE, _PAGE_SHARE = 0.2, 0.1, 0.13
_SENSOR_SHARES = 0.33, 0.5, 0.12, 0.05  # White noise, a camera, a phone, film.
_NIGHT_SHARE, _GLARE_SHARE, _LINEAR_SHARE, _DEVELOPED_SHARE = 0.2, 0.15, 0.4, 0.35


@dataclass(frozen=True, eq=False)
class Shot:
    """An observation, its ``(H, W)`` ground truth, and its tone curve if it has one."""

    view: View
    sharp: Tensor
    curve: Curve | None


def draw_kernel(random: Generator, frame: int) -> Tensor:
    """Any blur that fits the frame, often softened by a lens; or none."""
    if random.random() < _SHARP_SHARE:
        return support.point(3)
    # Small blurs are easy to score, so the widest of a few is taken.
    drawn = [random_kernel(random, frame) for _ in range(random.integers(1, 5))]
    kernel = max(drawn, key=length_of)
    if random.random() < _LONG_SHARE:
        kernel = max((shake(random, frame) for _ in range(4)), key=length_of).float()
        kernel /= kernel.sum()
    if random.random() < _LENS_SHARE:
        kernel = lens(random, random.uniform(1, frame / 4))
    if random.random() < _LINE_SHARE:
        kernel = kernels.motion(random.uniform(4, frame - 4), random.uniform(0, 180)).float()
    if random.random() < _THICK_SHARE:
        kernel = torch.from_numpy(gaussian_filter(kernel.numpy(), random.uniform(0.4, 1.4)))
    return support.reframed(kernel * (kernel > 1e-3 * kernel.max()), 0, frame)


def draw_shot(random: Generator, pool: Pool, side: int, kernel: Tensor) -> Shot:
    """A new scene under `kernel`, which may hold only roughly across the frame."""
    scene = _softened(random, pool, draw_scene(random, pool, side))
    if random.random() > _VARYING_SHARE or kernels.is_point(kernel):
        return expose(random, scene, lambda light: blurred_by(light, kernel))
    ramp = torch.linspace(0, 1, side).expand(side, side).rot90(int(random.integers(4)))
    one, other = (mismeasured(random, pad(kernel, [3] * 4)) for _ in range(2))
    return expose(random, scene, lambda x: blurred_by(x, one).lerp(blurred_by(x, other), ramp))


def draw_scene(random: Generator, pool: Pool, side: int) -> Tensor:
    """A grey piece of some picture, a page or a pattern."""
    if random.random() < _PATTERN_SHARE:
        return torch.from_numpy(scenes.pattern(random, side))
    if random.random() < _PAGE_SHARE:
        return torch.from_numpy(scenes.page(random, side))
    scene = draw_patch(random, pool, side, colour=False)[0]
    return scene / scene.quantile(0.99).clamp_min(1)


def expose(random: Generator, scene: Tensor, blur: Callable[[Tensor], Tensor]) -> Shot:
    """Photograph a square scene through `blur`, by day or by night."""
    kind = random.random()
    linear = kind < _NIGHT_SHARE + _GLARE_SHARE or random.random() < _LINEAR_SHARE
    light = SRGB.to_light(scene) if linear else scene
    if kind < _NIGHT_SHARE:
        light = light * random.uniform(0.03, 0.6) + _point_lights(random, len(scene))
    elif kind < _NIGHT_SHARE + _GLARE_SHARE:
        light = light + math.exp(random.uniform(0, 4)) * (light - 0.7 * light.max()).relu()
    pair = torch.stack((light, blur(light)))
    pair = SRGB.from_light(pair) if linear else pair
    is_clipped, pair = pair[1] >= 1, pair.clamp(0, 1)
    sharp, blurred = _developed(random, pair) if random.random() < _DEVELOPED_SHARE else pair
    sensors = camera.add_white_noise, camera.record, camera.as_a_phone, camera.add_grain
    sensor = sensors[random.choice(len(sensors), p=_SENSOR_SHARES)]
    # A view is the mean of three channels, and often reduced, so it is cleaner than a photograph.
    noisy = blurred.lerp(sensor(random, blurred[None])[0][0], random.uniform(0.2, 0.9))
    grey = noisy.masked_fill(is_clipped, 1).clamp(0, 1)
    low, span = float(grey.min()), max(0.1, float(grey.max() - grey.min()))
    grey, sharp = ((each.clamp(0, 1) - low) / span for each in (grey, sharp))
    noise = finest_noise(grey) * math.exp(random.normal(-0.15, 0.4))
    view = View(grey, is_clipped.float(), torch.zeros_like(grey), noise)
    return Shot(view, sharp, Curve(low, span) if linear else None)


def two_regions(random: Generator, side: int, softness: float) -> Tensor:
    """A foreground mask: a smooth random field, thresholded."""
    field = zoom(random.normal(size=(5, 5)), side / 5, order=2)
    inside = field > np.quantile(field, random.uniform(0.3, 0.85))
    return torch.from_numpy(gaussian_filter(inside.astype(np.float32), softness))


def _developed(random: Generator, images: Tensor) -> Tensor:
    """Apply a camera's S-shaped contrast curve and unsharp mask."""
    images = images.lerp(images.square() * (3 - 2 * images), random.uniform(0, 0.7))
    soft = gaussian_filter(images.numpy(), random.uniform(0.6, 1.5), axes=(1, 2))
    return images.lerp(torch.from_numpy(soft), -random.uniform(0, 0.6))


def _softened(random: Generator, pool: Pool, scene: Tensor) -> Tensor:
    """Perhaps upsample the scene or defocus its background; the result still counts as sharp."""
    side = len(scene)
    if random.random() < _ENLARGED_SHARE:
        factor = random.uniform(1.1, 2)
        scene = interpolate(scene[None, None], scale_factor=factor, mode="bicubic")[
            0, 0, :side, :side
        ]
    if random.random() < _BOKEH_SHARE:
        behind = blurred_by(draw_scene(random, pool, side), kernels.disk(random.uniform(1.5, 8)))
        scene = behind.lerp(scene, two_regions(random, side, 0.6))
    return scene.clamp_min(0)


def _point_lights(random: Generator, side: int) -> Tensor:
    light = np.zeros((side, side), np.float32)
    for width in (random.uniform(0.4, 0.9), random.uniform(1, 3)):
        count = int(random.integers(1, 16) * max(1, side / 200) / width) + 1
        points = np.zeros_like(light)
        brightness = np.exp(random.uniform(0, random.uniform(3, 6), count))
        points[*random.integers(0, side, (2, count))] = brightness
        light += gaussian_filter(points, width) * 2 * np.pi * width
    return torch.from_numpy(light)


def blurred_by(scene: Tensor, kernel: Tensor) -> Tensor:
    """With the scene mirrored at its edges."""
    reach = len(kernel) // 2 + 1
    wide = pad(scene[None], [reach] * 4, mode="reflect")[0]
    return apply_filter(wide, transfer_function(kernel.float(), plane_shape(wide)))[
        reach:-reach, reach:-reach
    ]
