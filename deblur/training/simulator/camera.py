"""What a camera does to a batch of blurred pictures, and what a diagnosis would then report."""

import io
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from deblur.diagnosis.noise.jpeg import jpeg_noise
from deblur.feasibility.operators.fourier import apply_filter, frequencies, frequency_radius
from deblur.formation.noise import RINGS, Noise
from deblur.training.simulator.blurs import gaussian_blur, gaussian_response, mirrored
from deblur.training.simulator.sampler import Sampler

_MOST_NOISE, _ROUNDING = 0.11, 0.4 / 255
# Shares of the cameras.
_SHAPED, _FILM, _PHONE, _JPEG, _ABERRATED, _GROWING = 0.6, 0.07, 0.17, 0.4, 0.25, 0.5
_CONTRASTY, _SHARPENING = 0.3, 0.3


@dataclass(frozen=True, eq=False)
class Laboratory:
    """It adds white noise of ``(N, 1, 1, 1)`` `levels`, and nothing else."""

    levels: Tensor

    @property
    def noise(self) -> Noise:
        """Exactly."""
        return Noise.white(self.levels)

    def developed(self, images: Tensor) -> Tensor:
        """As they are."""
        return images

    def recorded(self, draw: Sampler, images: Tensor) -> Tensor:
        """Neither clipped nor rounded."""
        return images + self.levels * draw.like(images)


@dataclass(frozen=True, eq=False)
class Camera:
    """One for each of N pictures, or one for them all.

    Attributes
    ----------
    sensor, noise
        The noise that is added, and a diagnosis's rough measure of what is left.
    growth
        The power of the brightness that the noise follows.
    shifts, softness
        Of each colour, in pixels; a shift is across + i·down.
    coring, coring_width
        A phone removes detail that is fainter than the first, and finer than the second.
    contrast, sharpening, sharpening_width
        An S-curve's share, and an unsharp mask.
    qualities
        JPEG's; None rounds to 8 bits.
    """

    sensor: Noise
    noise: Noise
    growth: Tensor
    shifts: Tensor
    softness: Tensor
    coring: Tensor
    coring_width: Tensor
    contrast: Tensor
    sharpening: Tensor
    sharpening_width: Tensor
    qualities: list[int | None]

    @classmethod
    def drawn(cls, draw: Sampler, channels: int) -> Self:
        """For grey or RGB pictures."""
        random, rings = draw.random, torch.tensor(RINGS, device=draw.device)
        deviation = _deviation(draw, rings, channels)
        coring = deviation[:, :1, :, :1] * draw.uniform(1, 3) * draw.chance(_PHONE)
        width, errors = draw.uniform(1, 2.5), draw.normal(3) * draw.chance(_ABERRATED)
        errors[:, 1] = 0  # Green is the reference.
        left = gaussian_response(width, rings).clamp_min(0.2).where(coring > 0, 1)
        reported = (deviation * left * (0.2 * draw.normal()).exp()).clamp_min(_ROUNDING)
        qualities = [
            round(100 - 2 * 45 ** random.random() ** 1.3) if random.random() < _JPEG else None
            for _ in range(draw.count)
        ]
        for each, quality in zip(reported, qualities, strict=True):
            if quality is not None:
                tables = 50 / quality if quality < 50 else 2 - quality / 50
                each.clamp_min_(jpeg_noise(tables, channels).deviation.to(each))
        exact = rings.new_zeros(draw.count)
        sensor, noise = (Noise(x[:, :, 0].transpose(0, 1), exact) for x in (deviation, reported))
        return cls(
            sensor,
            noise,
            growth=draw.uniform(-0.5, 0.5) * draw.chance(_GROWING),
            shifts=0.5 * errors * draw.heading(),
            softness=errors.abs() * draw.uniform(0, 1),
            coring=coring,
            coring_width=width,
            contrast=draw.uniform(0, 0.6) * draw.chance(_CONTRASTY),
            sharpening=draw.uniform(0, 0.7) * draw.chance(_SHARPENING),
            sharpening_width=draw.uniform(0.6, 1.4),
            qualities=qualities,
        )

    def developed(self, images: Tensor) -> Tensor:
        """With the contrast and the sharpening that a sharp picture would get too."""
        seen = images.clamp(0, 1)
        curved = seen.lerp(seen.square() * (3 - 2 * seen), self.contrast)
        sharpened = curved.lerp(gaussian_blur(curved, self.sharpening_width), -self.sharpening)
        return sharpened + images - seen

    def recorded(self, draw: Sampler, images: Tensor) -> Tensor:
        """With fringes and noise; denoised, clipped and stored."""
        images = mirrored(self._aberration, images) if images.shape[1] == 3 else images
        white = draw.like(images)
        mean = white.mean(1, keepdim=True)
        spectra = self.sensor.at(frequency_radius(images.shape[2:], images))[:, :, None]
        noise = apply_filter(mean, spectra[0]) + apply_filter(white - mean, spectra[-1])
        noisy = images + noise * (0.3 + 1.4 * images.clamp(0, 1)) ** self.growth
        detail = noisy - gaussian_blur(noisy, self.coring_width)
        energy, threshold = detail.square().mean(1, keepdim=True), self.coring.square()
        cored = (noisy - detail * threshold / (energy + threshold + 1e-12)).clamp(0, 1)
        qualities = self.qualities * (len(images) // len(self.qualities))
        return torch.stack(list(map(_stored, (255 * cored).round(), qualities))) / 255

    def _aberration(self, images: Tensor) -> Tensor:
        rows, columns = frequencies(images)
        phase = -2j * math.pi * (self.shifts.imag * rows + self.shifts.real * columns)
        softening = gaussian_response(self.softness, torch.hypot(rows, columns))
        return apply_filter(images, softening * phase.exp())


def _deviation(draw: Sampler, rings: Tensor, channels: int) -> Tensor:
    """``(N, parts, 1, rings)``. Demosaicing, denoising and film leave less at fine scales."""
    is_film = draw.chance(_FILM)
    level = torch.where(is_film, 0.5 * draw.normal() - 3.7, 0.85 * draw.normal() - 5.1).exp()
    corner, steepness = draw.log_uniform(0.07, 0.6), draw.uniform(1.5, 5)
    corners = torch.cat((corner, corner * draw.uniform(0.3, 1)), 1)
    falling = (1 / (1 + (rings / corners) ** steepness)).clamp_min(0.04)
    colour = (0.5 * draw.normal() - 0.2).exp().where(~is_film, 0.12)
    shaped = 1.5 * falling * torch.cat((torch.ones_like(colour), colour), 1)
    deviation = level * shaped.where(is_film | draw.chance(_SHAPED), 1)
    return deviation[:, : 1 + (channels == 3)].clamp_max(_MOST_NOISE)


def _stored(levels: Tensor, quality: int | None) -> Tensor:
    if quality is None:
        return levels
    file, pixels = io.BytesIO(), levels.byte().permute(1, 2, 0).squeeze(-1).cpu().numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1).to(levels)
