"""JPEG quantisation noise, estimated from the pixels so that it survives a change of format.

JPEG rounds a blurred image's weak high frequencies to zero, so its spectrum understates the error.
The step q of a DCT coefficient c maximises the mean of cos(2πc/q) over the 8×8 blocks.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import dctn
from torch import Tensor

from deblur.formation.noise import RINGS, Noise

# The steps of the standard's tables, which most encoders scale, by cycles per pixel. Colour is
# stored at half size, which halves its frequencies and doubles its error.
_LUMINANCE_STEPS = {0.0: 12, 0.13: 12, 0.18: 16, 0.25: 24, 0.32: 45, 0.45: 90, 0.64: 100}
_COLOUR_STEPS = {0.0: 34, 0.04: 36, 0.07: 52, 0.1: 100, 0.13: 198}
_COLOUR_PER_CHROMA = 1.56  # The length in RGB of a unit of Cb or Cr.
# Below a uniform quantiser's 1/√12, since most coefficients were already near zero.
_ERROR_PER_STEP = 0.6 / math.sqrt(12)
_BLOCK, _LOW_FREQUENCIES = 8, 3
_LEAST_STEP, _LEAST_BLOCKS, _MOST_BLOCKS = 3, 16, 3000
_LEAST_COSINE = 0.55  # The mean of cos(2πc/q), which is 1 if every c is a multiple of q.


def find_table_scale(patches: Tensor) -> float:
    """The scale of the standard quantisation tables that was used; 0 if no JPEG is detected.

    `patches` are ``(N, 1 or 3, H, W)`` on a full scale of 1, and start at multiples of 8.
    """
    if min(patches.shape[2:]) < 2 * _BLOCK:
        return 0.0
    weights = patches.new_tensor([0.299, 0.587, 0.114] if patches.shape[1] == 3 else [1.0])
    luma = 255 * torch.einsum("nchw,c->nhw", patches, weights).float().cpu()
    for top, left in dict.fromkeys([(0, 0), (_grid_offset(luma.mT), _grid_offset(luma))]):
        blocks = luma[:, top:, left:].unfold(1, _BLOCK, _BLOCK).unfold(2, _BLOCK, _BLOCK)
        low = dctn(blocks.flatten(0, 2).numpy(), axes=(1, 2), norm="ortho")
        low = low[:, :_LOW_FREQUENCIES, :_LOW_FREQUENCIES].reshape(len(low), -1)
        steps = [step for values in low.T[1:] if (step := _quantisation_step(np.abs(values)))]
        if len(steps) >= 3:
            return float(np.median(steps)) / _LUMINANCE_STEPS[0]
    return 0.0


def _grid_offset(luma: Tensor) -> int:
    """The column at which the block grid starts, in an image that may have been cropped."""
    jumps = luma.diff(3).abs().clamp_max(8).mean((0, 1))
    return (int(jumps[: len(jumps) // _BLOCK * _BLOCK].view(-1, _BLOCK).mean(0).argmax()) + 2) % 8


def _quantisation_step(magnitudes: NDArray[np.float32]) -> int:
    """The largest step of which these magnitudes are multiples, or 0."""
    magnitudes = magnitudes[magnitudes > _LEAST_STEP / 2][:_MOST_BLOCKS]
    if len(magnitudes) < _LEAST_BLOCKS:
        return 0
    largest = min(255, float(np.median(magnitudes)) + 1)
    steps = np.arange(_LEAST_STEP, largest + 1, dtype=np.float32)[:, None]
    scores = (np.cos(2 * np.pi * magnitudes / steps) * (magnitudes > steps / 2)).mean(1)
    # A step's divisors fit too, though less well for the rounding of the pixels.
    return int(steps[scores.argmax(), 0]) if scores.max(initial=0) > _LEAST_COSINE else 0


def jpeg_noise(table_scale: float, channels: int) -> Noise:
    """On a full scale of 1, for `table_scale` times the standard's tables (quality 50)."""
    tables = [(_LUMINANCE_STEPS, math.sqrt(channels)), (_COLOUR_STEPS, _COLOUR_PER_CHROMA)]
    parts = [
        length * np.minimum(255, table_scale * np.interp(RINGS, list(steps), list(steps.values())))
        for steps, length in tables[: 1 + (channels == 3)]
    ]
    deviation = torch.from_numpy(np.stack(parts)[:, None]) * _ERROR_PER_STEP / 255
    return Noise(deviation, deviation.new_zeros(1))
