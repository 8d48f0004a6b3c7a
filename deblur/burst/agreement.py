"""Where a frame shows something else than another: differences beyond those of noise and blur."""

import torch
from scipy import ndimage
from skimage.segmentation import expand_labels
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from deblur.formation.neighbourhoods import box_mean, dilated, local_mean

_MOVED = 4.0  # Usual sizes. Less would drop strong edges, where a kernel's error shows most.
_LEAST_NOISE = 1e-5  # Of full scale, for frames that have none.
_BLOCK = 6
_FLAT_SHARE, _FLAT_BIAS = 0.15, 0.8  # Of the blocks; and that quantile's share of pure noise.
# Two frames' blurs differ, over squares of `_SMOOTHING`, by this share of the local contrast.
_BLUR_PER_CONTRAST, _SMOOTHING, _CONTRAST_SIDE = 0.06, 5, 15
_SHADING = 0.002  # Of full scale: what a gain and an offset leave of a change in the light.
_SPECK = 3.0  # In deviations of the noise and the contrast together.
_BLUR_REACH = 12  # Pixels within which a blur would have left the light that it took.
_MOST_DISPUTED, _LEAST_ADDED = 0.25, 0.7  # Shares of a lone thing's area, and of its light.


def noise_in(images: Tensor, is_clipped: Tensor | None = None) -> float:
    """As the deviation of white noise, from the flatter blocks of ``(..., C, H, W)`` images.

    The filter is Immerkær's (1996), at half size, since a camera's finest noise is weak.
    """
    detail = avg_pool2d(images, 2).diff(2, -1).diff(2, -2) / 3
    powers = avg_pool2d(detail.square().mean(-3, keepdim=True), _BLOCK, ceil_mode=True)
    if is_clipped is not None:
        lost = max_pool2d(is_clipped.any(-3, keepdim=True).float(), 2 * _BLOCK, ceil_mode=True)
        powers = powers * (1 - lost[..., : powers.shape[-2], : powers.shape[-1]])
    powers = powers[powers > 0].cpu()
    noise = float(powers.quantile(_FLAT_SHARE)) ** 0.5 / _FLAT_BIAS if len(powers) else 0
    return max(_LEAST_NOISE, noise)


def agreement(images: Tensor, base: Tensor, noises: Tensor) -> Tensor:
    """From 1 down to 0, in and around where ``(N, C, H, W)`` images do not show `base`.

    `noises` are those of the differences, as ``(N, 1, 1, 1)``.
    """
    small = avg_pool2d(base, 2, ceil_mode=True)
    difference = avg_pool2d(images, 2, ceil_mode=True) - small
    contrast = _contrast(small)
    usual = _BLUR_PER_CONTRAST * contrast + noises / _SMOOTHING + _SHADING
    size = _size(box_mean(difference, _SMOOTHING), 3)
    is_speck = difference.abs().amax(1, keepdim=True) > _SPECK * (noises + contrast) + _SHADING
    trust = _fading(size / usual, 7) * (1 - dilated(is_speck.to(size), 1))
    larger = interpolate(trust, scale_factor=2, mode="bilinear")
    return larger[..., : base.shape[-2], : base.shape[-1]]


def lone_things(image: Tensor, others: Tensor, noises: Tensor) -> Tensor:
    """``(1, H, W)``: where one frame shows a thing, and the others agree that it is not there.

    Each thing goes whole or stays. One that is only sharper than in the others stays, since blur
    moves light and adds none. The `others` are NaN where they show nothing.
    """
    median = others.nanmedian(0).values
    is_checked = others[:, 0].isfinite().sum(0) > 1
    median = median.where(is_checked, image)
    frames = torch.cat((image[None], others.where(others.isfinite(), median)))
    differs = (agreement(frames, median, noises)[:, 0] < 0.5).cpu().numpy()
    things, count = ndimage.label(differs[0])
    labels, difference = range(count + 1), (image - median).mean(0).cpu().numpy()
    disputed = ndimage.sum_labels(differs[1:].any(0), things, labels)
    area, own = (ndimage.sum_labels(x, things, labels) for x in (differs[0], difference))
    around = ndimage.sum_labels(difference, expand_labels(things, _BLUR_REACH), labels)
    stirred = ndimage.sum_labels(abs(ndimage.uniform_filter(difference, 3)), things, labels)
    is_added = (around * own > _LEAST_ADDED * own**2) & (abs(own) > _LEAST_ADDED * stirred)
    return torch.from_numpy((is_added & (disputed < _MOST_DISPUTED * area))[things])[None]


def local_size(residuals: Tensor) -> Tensor:
    """The root mean square of ``(..., C, H, W)`` residuals, round each pixel."""
    return _size(box_mean(residuals, 3), 7)


def stillness(residuals: Tensor, usual: Tensor | float) -> Tensor:
    """From 1 down to 0, in and around where residuals are far above their `usual` size."""
    return _fading(local_size(residuals) / usual, 15)


def _size(values: Tensor, side: int) -> Tensor:
    return box_mean(values.square().mean(-3, keepdim=True), side).sqrt()


def _fading(ratio: Tensor, side: int) -> Tensor:
    return 1 - (3 * box_mean((ratio / _MOVED - 1).clamp(0, 1), side)).clamp(0, 1)


def _contrast(image: Tensor) -> Tensor:
    return _size(image - local_mean(image, _CONTRAST_SIDE), _CONTRAST_SIDE)
