"""What a camera does to a batch of exposures."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from deblur.feasibility.operators.fourier import apply_filter, frequency_radius
from deblur.training.camera import through_jpeg
from deblur.training.layers.sampler import Sampler

_CONTRAST_SHARE, _SHARPENED_SHARE, _COARSE_NOISE_SHARE, _JPEG_SHARE = 0.3, 0.3, 0.5, 0.55
_MARGIN = 4  # Pixels.


def developed(draw: Sampler, blurred: Tensor, sharp: Tensor) -> tuple[Tensor, Tensor]:
    """Both get an S-curve and an unsharp mask. The first also gets noise, and is stored."""
    contrast = draw.uniform(0, 0.6) * draw.chance(_CONTRAST_SHARE)
    amount, width = draw.uniform(0, 0.7) * draw.chance(_SHARPENED_SHARE), draw.uniform(0.6, 1.4)

    def processed(image: Tensor) -> Tensor:
        image = image.clamp(0, 1)
        image = image.lerp(image.square() * (3 - 2 * image), contrast)
        return image.lerp(gaussian_blur(image, width), -amount).clamp(0, 1)

    noisy = processed(blurred + _noise(draw, blurred))
    stored = [_stored(draw, each.cpu()) for each in noisy]
    return torch.stack(stored).to(sharp), processed(sharp)


def gaussian_blur(images: Tensor, widths: Tensor) -> Tensor:
    """Each by its own deviation, of a pixel or two."""
    wide = pad(images, [_MARGIN] * 4, "reflect")
    response = (-2 * (math.pi * widths * frequency_radius(wide.shape[2:], wide)) ** 2).exp()
    return apply_filter(wide, response)[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]


def _noise(draw: Sampler, images: Tensor) -> Tensor:
    """It changes with brightness, and demosaicing or denoising may have made it coarse and grey."""
    white = draw.normal(*images.shape[1:3])
    white = white.lerp(white[:, :1], draw.uniform(0, 0.9) * draw.chance(_COARSE_NOISE_SHARE))
    widths = draw.uniform(0.3, 0.9) * draw.chance(_COARSE_NOISE_SHARE)
    level = (0.9 * draw.normal()).exp().mul(0.004).clamp_max(0.03) * (1 + 1.5 * widths)
    growth = (0.3 + 1.4 * images.clamp(0, 1)) ** draw.uniform(-0.5, 0.5)
    return level * growth * gaussian_blur(white, widths)


def _stored(draw: Sampler, image: Tensor) -> Tensor:
    if draw.random.random() > _JPEG_SHARE:
        return (255 * image).round() / 255
    return through_jpeg(image, round(100 - 2 * 17 ** draw.random.random()))[0].clamp(0, 1)
