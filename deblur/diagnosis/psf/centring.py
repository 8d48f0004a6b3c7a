"""Kernels that other programs centre elsewhere than at ``size // 2``, and so would move all."""

import numpy as np
import torch
from torch import Tensor

from deblur.diagnosis.psf.checks import is_at_corner
from deblur.diagnosis.psf.point_sources import Values, shifted

# A kernel differs from its mirror image by at most this share of its norm, if it is symmetric but
# for aberrations. Any other says nothing of where its centre was meant to be.
_MOST_ASYMMETRY = 0.25
_ROOM = 3  # Samples, for the interpolation to ring in.


def recentred(kernel: Tensor) -> Tensor:
    """The kernel with its centre where it belongs, if it is at a corner, or if it is symmetric."""
    focal = int(kernel.flatten(-2).amax(-1).argmax())
    if is_at_corner(kernel if kernel.ndim == 2 else kernel[focal]):
        is_deep = kernel.ndim == 3 and focal in (0, len(kernel) - 1)
        kernel = torch.fft.fftshift(kernel, list(range(-2 - is_deep, 0)))
    values, is_even = kernel.numpy(), 1 - np.array(kernel.shape) % 2
    # The centre of an even side is at size // 2, between two samples, or at the first of those.
    errors = [_asymmetry(values, is_even * step) for step in (0, 0.5, 1)]
    if (best := int(np.argmin(errors))) and errors[best] < _MOST_ASYMMETRY:
        wide = np.pad(values, [(_ROOM * n, (_ROOM + 1) * n) for n in is_even])
        moved = (
            shifted(wide, is_even / 2) if best == 1 else np.roll(wide, is_even, range(wide.ndim))
        )
        kernel = torch.from_numpy(moved / moved.sum())
    return kernel


def _asymmetry(values: Values, offsets: Values) -> float:
    """About the point that lies so far before index ``size // 2``."""
    steps = 1 - np.array(values.shape) % 2 - (2 * offsets).astype(int)
    mirrored = np.roll(np.flip(np.pad(values, 1)), steps, range(values.ndim))
    return float(np.linalg.norm(np.pad(values, 1) - mirrored) / np.linalg.norm(values))
