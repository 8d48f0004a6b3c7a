"""Filters over the square round each pixel. On a CPU, shifted copies are faster than pooling."""

from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad


def box_sum(images: Tensor, side: int) -> Tensor:
    """Over squares of an odd `side`, with zeros outside.

    It joins sums of 1, 2, 4… samples. A running sum would lose what is faint beside a star.
    """
    shape, images = images.shape, pad(images, [side // 2] * 4)
    for dim in (-2, -1):
        sums = [images]
        while 2 * (width := 1 << len(sums) - 1) <= side:
            length = sums[-1].shape[dim] - width
            sums.append(sums[-1].narrow(dim, 0, length) + sums[-1].narrow(dim, width, length))
        bits = [bit for bit in reversed(range(len(sums))) if side >> bit & 1]
        parts = (sums[bit].narrow(dim, side - side % (2 << bit), shape[dim]) for bit in bits)
        images = reduce(torch.add, parts)
    return images


def box_mean(images: Tensor, side: int) -> Tensor:
    """With zeros outside."""
    return box_sum(images, side) / side**2


def local_mean(images: Tensor, side: int) -> Tensor:
    """Over those samples of each square that exist."""
    return box_sum(images, side) / box_sum(images.new_ones(images.shape[-2:]), side)


def dilated(images: Tensor, reach: int) -> Tensor:
    """The greatest value within `reach` pixels each way."""
    for dim in (-2, -1):
        source, images = images, images.clone()
        for shift in range(1, min(reach + 1, source.shape[dim])):
            length = source.shape[dim] - shift
            for here, there in ((0, shift), (shift, 0)):
                images.narrow(dim, here, length).clamp_min_(source.narrow(dim, there, length))
    return images
