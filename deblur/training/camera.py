"""What a camera adds to a blurred picture, and what a diagnosis would then report.

`random` draws a sensor and its noise. If there are `pixels`, they draw the noise instead, so that
one sensor can take several frames.
"""

import io
import math

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from deblur.diagnosis.noise.jpeg import jpeg_noise
from deblur.feasibility.operators.fourier import apply_filter, frequencies, frequency_radius, power
from deblur.formation.noise import RINGS, Noise, kernel_error_spectrum, scene_power

_MOST_NOISE, _LEAST_NOISE = 0.11, 5e-4
_JPEG_SHARE, _SHAPED_SHARE, _ROUNDED_SHARE = 0.3, 0.6, 0.06
_SCENE_AMPLITUDE = 0.08  # Of a whole photograph, at 0.1 cycles per pixel.


def add_white_noise(
    random: Generator, image: Tensor, level: float | None = None, *, pixels: Generator | None = None
) -> tuple[Tensor, Tensor]:
    """A laboratory's image, and its deviation by part and ring, measured nearly exactly."""
    exponent = random.normal(-4.3, 0.85) if random.random() < 0.88 else random.uniform(-7.6, -5)
    level = min(_MOST_NOISE, math.exp(exponent)) if level is None else level
    reported = level * math.exp(random.normal(0, 0.06))
    return image + level * _normal(pixels or random, image), torch.full((2, len(RINGS)), reported)


def record(
    random: Generator, image: Tensor, *, pixels: Generator | None = None
) -> tuple[Tensor, Tensor]:
    """A camera's image, and its deviation by part and ring, measured roughly."""
    if random.random() < _ROUNDED_SHARE:
        return (image * 255).round() / 255, torch.full((2, len(RINGS)), 0.6 / 255)
    deviation = _sensor_spectrum(random, len(image))
    luminance, colour = Noise(deviation[:, None], torch.zeros(1)).at(
        frequency_radius(image.shape[1:], image)
    )
    white = _normal(pixels or random, image)
    mean = white.mean(0, keepdim=True)
    noise = apply_filter(mean, luminance) + apply_filter(white - mean, colour)
    if random.random() < 0.4:  # It grows or shrinks with brightness.
        noise *= (0.3 + 1.4 * image.clamp(0, 1)) ** random.uniform(-0.5, 0.5)
    image = image + noise
    deviation = deviation * math.exp(random.normal(-0.05, 0.2))
    if random.random() < _JPEG_SHARE:
        quality = round(100 - math.exp(random.uniform(math.log(3), math.log(92))))
        table_scale = 50 / quality if quality < 50 else 2 - quality / 50
        image, span = through_jpeg(image, quality)
        rounding = span * jpeg_noise(table_scale, len(image)).deviation[:, 0].float()
        deviation = deviation.maximum(rounding)
    return image, deviation.clamp_min(_LEAST_NOISE)


def with_lamps(random: Generator, light: Tensor, most: int = 3) -> Tensor:
    """A night scene in linear light: dimmed, with some lamps of up to a hundred times white."""
    light, side = light * math.exp(random.uniform(-2.5, -0.7)), light.shape[-1]
    rows, columns = np.indices((side, side))
    for row, column in random.uniform(0, side, (random.integers(1, most + 1), 2)):
        disk = (random.uniform(1, 4) - np.hypot(rows - row, columns - column)).clip(0, 1)
        colour = 100 ** random.random() * random.uniform(0.3, 1, (len(light), 1, 1))
        light = light + torch.from_numpy(disk * colour).float()
    return light


def with_aberration(random: Generator, light: Tensor) -> Tensor:
    """Red and blue are each a little softer than green, and shifted against it."""
    rows, columns = frequencies(light)
    responses = [torch.ones_like(rows * columns + 0j)] * 3
    for channel in (0, 2):
        (down, along), width = random.normal(0, 0.35, 2), abs(random.normal(0, 0.6))
        softness = -2 * (math.pi * width) ** 2 * (rows.square() + columns.square())
        responses[channel] = (softness - 2j * math.pi * (down * rows + along * columns)).exp()
    return apply_filter(light, torch.stack(responses))


def add_grain(
    random: Generator, image: Tensor, *, pixels: Generator | None = None
) -> tuple[Tensor, Tensor]:
    """Film: grey clumps of a pixel or two, strongest in the middle tones; and their deviation."""
    level, width = math.exp(random.normal(-3.5, 0.5)), random.uniform(0.4, 1.3)

    def falling(radius: Tensor) -> Tensor:
        return level * _gaussian_response(width, radius).clamp_min(0.05)

    grain = apply_filter(
        _normal(pixels or random, image[:1]), falling(frequency_radius(image.shape[1:], image))
    )
    shares = torch.tensor([[math.sqrt(len(image))], [0.2]])
    deviation = shares * falling(torch.tensor(RINGS)) * math.exp(random.normal(-0.1, 0.2))
    tones = image.clamp(0, 1)
    return image + grain * (0.4 + 3 * tones * (1 - tones)), deviation.clamp(
        _LEAST_NOISE, _MOST_NOISE
    )


def as_a_phone(
    random: Generator, image: Tensor, *, pixels: Generator | None = None
) -> tuple[Tensor, Tensor]:
    """Sensor noise, then coring of faint detail, then an unsharp mask; and what noise is left."""
    level = min(0.03, math.exp(random.normal(-4.6, 0.5)))
    noisy, radius = (
        image + level * _normal(pixels or random, image),
        frequency_radius(image.shape[1:], image),
    )
    coarse, fine = random.uniform(1, 2.5), random.uniform(0.7, 1.5)

    detail = noisy - (base := apply_filter(noisy, _gaussian_response(coarse, radius)))
    energy, threshold = detail.square().mean(0, keepdim=True), random.uniform(1, 3) * level
    cored, amount = base + detail * energy / (energy + threshold**2), random.uniform(0, 0.8)
    sharpened = cored + amount * (cored - apply_filter(cored, _gaussian_response(fine, radius)))
    kept = _gaussian_response(coarse, torch.tensor(RINGS)).clamp_min(
        level**2 / (level**2 + threshold**2)
    )
    return sharpened, (level * kept * math.exp(random.normal(0.1, 0.25))).expand(2, -1)


def kernel_error_in(
    random: Generator, given: Tensor, true: Tensor, level: float, side: int
) -> float:
    """`Noise.kernel_error` for two transfer functions, estimated low or not at all."""
    radius = frequency_radius((side, side), given.real)
    expected = kernel_error_spectrum(power(given), (side, side)).clamp_min(1e-9)
    shown = _SCENE_AMPLITUDE**2 * scene_power(radius) * expected
    weight = shown / (shown + 10 * level**2) / radius.clamp_min(0.02)
    relative = (weight * (power(true - given) / expected).clamp_max(1)).sum() / weight.sum()
    noticed = random.random() < 0.85
    return noticed * _SCENE_AMPLITUDE * math.sqrt(relative) * math.exp(random.normal(-0.3, 0.45))


def _sensor_spectrum(random: Generator, channels: int) -> Tensor:
    """Demosaicing, denoising and enlarging all leave noise that falls off with frequency."""
    level = min(_MOST_NOISE, math.exp(random.normal(-4.9, 0.85)))
    levels = torch.tensor([[level], [level]])
    if random.random() > _SHAPED_SHARE:
        return levels.expand(2, len(RINGS))
    corner = math.exp(random.uniform(math.log(0.07), math.log(0.6)))
    corners = torch.tensor([[corner], [corner * random.uniform(0.3, 1)]])
    falling = 1 / (1 + (torch.tensor(RINGS) / corners) ** random.uniform(1.5, 5))
    ratio = math.exp(random.normal(-0.2, 0.5)) if channels == 3 else 1.0
    return 1.5 * levels * torch.tensor([[1], [ratio]]) * falling.clamp_min(0.04)


def through_jpeg(image: Tensor, quality: int) -> tuple[Tensor, float]:
    """Through JPEG and back, and the range that its 256 levels had to span."""
    low = float(image.min())
    span = max(1.0, float(image.max()) - low)
    pixels = ((image - low) * 255 / span).round().byte().permute(1, 2, 0).squeeze(-1).numpy()
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    decoded = torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1)
    return decoded.float() * span / 255 + low, span


def _gaussian_response(width: float, radius: Tensor) -> Tensor:
    return (-2 * (math.pi * width * radius) ** 2).exp()


def _normal(random: Generator, like: Tensor) -> Tensor:
    return torch.from_numpy(random.standard_normal(like.shape, np.float32))
