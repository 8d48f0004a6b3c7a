"""The shape of estimated kernels: tidy them, centre them, and measure them. All on the CPU."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from deblur.feasibility.kernels import centred, moments, rescaled
from deblur.feasibility.operators.fourier import fast_length, from_spectrum

_FAINT = 0.02  # Of a kernel's typical value; less is haze in its estimate.
_ISLAND = 0.02  # Of a kernel's light; less, apart from the trail, is noise.


def point(side: int = 1) -> Tensor:
    """The kernel of no blur."""
    return pad(torch.ones(1, 1, dtype=torch.float32, device="cpu"), [side // 2] * 4)


def stacked(kernels: Iterable[Tensor]) -> Tensor:
    """``(N, 1, S, S)``, on the square that holds the largest."""
    kernels = list(kernels)
    side = max(max(kernel.shape) for kernel in kernels) | 1
    return torch.stack([centred(kernel.float(), side, side) for kernel in kernels])[:, None]


def smoothed(kernels: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """Under a Gaussian, and a typical value: below the peak, which is high if the hand paused."""
    axes = -2, -1
    smooth = torch.from_numpy(
        ndimage.gaussian_filter(kernels.numpy(), width, mode="constant", axes=axes)
    )
    cubes, squares = ((smooth**n).sum(axes, keepdim=True) for n in (3, 2))
    return smooth, (cubes / squares.clamp_min(1e-20)).clamp_min(1e-12)


def pruned(kernel: Tensor, kept: Tensor, island: float) -> Tensor:
    """What is `kept`, without islands that hold less than that share, and scaled to sum to 1.

    A trail is unbroken, so an island must hold more, the further it lies from the main part.
    """
    values = kernel.relu().mul(kept).numpy()
    if not values.sum() > 0:
        return point(len(kernel))
    labels, count = ndimage.label(kept.numpy(), np.ones((3, 3)))
    if count == 1:
        return torch.from_numpy(values / values.sum())
    masses = np.bincount(labels.ravel(), values.ravel())
    main = labels == masses.argmax()
    distances = ndimage.distance_transform_edt(~main) / extent(torch.from_numpy(main))
    gaps = np.asarray(ndimage.minimum(distances, labels, np.arange(len(masses))))
    least = np.minimum(island * masses.sum() * (1 + 2 * gaps), masses.max())
    values = values * (masses >= least)[labels]
    return torch.from_numpy(values / values.sum())


def without_haze(kernel: Tensor) -> Tensor:
    """An estimate without what is faint, or lies in specks."""
    smooth, typical = smoothed(kernel[None, None], 0.6)
    return pruned(kernel, (smooth > _FAINT * typical)[0, 0], _ISLAND)


def tidied(kernel: Tensor) -> Tensor:
    """Likewise, on a square about its centre of mass."""
    return reframed(without_haze(kernel))


def extent(kernel: Tensor) -> int:
    """The longer side of the box that holds it."""
    return max(int(indices.max() - indices.min()) + 1 for indices in kernel.nonzero().T)


def touches_edge(mask: NDArray[np.bool_]) -> bool:
    """Whether its frame may have cut it off."""
    return bool(mask.sum() > mask[1:-1, 1:-1].sum())


def thickness(kernel: Tensor) -> float:
    """The area that it would cover if it were even, over its extent."""
    return 1 / float(kernel.square().sum()) / extent(kernel)


def likeness(first: Tensor, second: Tensor) -> float:
    """The cosine between two kernels at their best shift."""
    canvas = (fast_length(len(first) + len(second)),) * 2
    one, other = (torch.fft.rfft2(kernel / kernel.norm(), s=canvas) for kernel in (first, second))
    return float(from_spectrum(one * other.conj(), canvas).max())


def recentred(kernel: Tensor, side: int) -> Tensor:
    """On a square of odd `side` that it fits well, even if one of its ends is heavy."""
    values, middle = kernel.numpy(), []
    for profile in (values.sum(1), values.sum(0)):
        ends = np.searchsorted(profile.cumsum(), (0.02, 0.5, 0.98))
        middle.append(round(float(ends @ (0.4, 0.2, 0.4))))
    return _cut(kernel, middle, side // 2)


def boxed(kernel: Tensor, margin: int) -> Tensor:
    """On the smallest square that leaves `margin` empty pixels round what it holds."""
    middle = [int(indices.max() + indices.min()) // 2 for indices in kernel.nonzero().T]
    return _cut(kernel, middle, extent(kernel) // 2 + margin)


def reframed(kernel: Tensor, margin: int = 0, largest: int = 10**6) -> Tensor:
    """On a square about its centre of mass, with `margin` empty pixels round what it holds."""
    middle, reach = _about_its_mass(kernel)
    return _cut(kernel, middle, min(reach + margin, largest // 2))


def reframed_alike(kernels: Tensor) -> Tensor:
    """``(N, S, S)``, all moved as their mean would be."""
    middle, reach = _about_its_mass(kernels.mean(0))
    return torch.stack([_cut(each, middle, reach) for each in kernels])


def resized(kernel: Tensor, factor: float) -> Tensor:
    """The same blur on an image `factor` times as large."""
    if factor <= 1:
        result = rescaled(kernel, factor).relu()
    else:
        blend = stretching(len(kernel), factor).to(kernel.dtype)
        result = blend @ kernel @ blend.T
    return result / result.sum()


def stretching(length: int, factor: float) -> Tensor:
    """The matrix that stretches an axis about its middle, by linear interpolation."""
    wider = math.ceil(length / 2 * factor)
    sources = torch.arange(-wider, wider + 1, device="cpu") / factor + (length - 1) / 2
    return (1 - (sources[:, None] - torch.arange(length, device="cpu")).abs()).clamp_min(0)


def _about_its_mass(kernel: Tensor) -> tuple[list[int], int]:
    middle = torch.tensor(kernel.shape, device="cpu") // 2 + moments(kernel)[0].round().long()
    return middle.tolist(), int((kernel.nonzero() - middle).abs().max())


def _cut(kernel: Tensor, middle: list[int], reach: int) -> Tensor:
    (row, column), side = middle, 2 * reach + 1
    framed = pad(kernel, [reach] * 4)[row : row + side, column : column + side]
    return framed / framed.sum() if framed.any() else point(side)
