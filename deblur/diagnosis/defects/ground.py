"""The still, sharp ground that a rough mask takes in with a moving subject.

The image is b = A(αF) + (1 − Aα)·B, for the subject F, its outline α and the ground B. The subject
has almost no power in the kernel's stopband, so the power there is (1 − Aα)² times the ground's. It
is averaged along the mask's edge at each depth inside it, and the outline is where it has fallen to
a quarter. A mask round a stamp or a blemish has no sharp ground outside it, and is left as it is.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap, Mask
from deblur.diagnosis.observation import Observation
from deblur.feasibility import kernels
from deblur.feasibility.operators.fourier import apply_filter, power, transfer_function
from deblur.formation.noise import filled_response
from deblur.formation.raster import as_slices, support_of

Values = NDArray[np.float64]

_MOST_PIXELS = 2_000_000  # A larger subject is examined reduced.
_MOST_OF_FRAME = 0.7  # A mask that leaves more is round a blemish, and not round a subject.
_STOPBAND = 0.06  # The MTF², with its zeros filled, below which a frequency counts as lost.
# The stopband's power outside the mask over that deep inside, if the ground is still.
_SHARPER = 4.0
# How far a mask may overreach: in pixels, and in kernels.
_LEAST_DEPTH, _DEPTH_PER_KERNEL = 32, 1.5
_CELL, _ALONG_EDGE = 8, 4.0  # Pixels; and the deviation, in cells, of the average along the edge.
_POOLED = 0.5  # The weight of the whole edge's profile, which decides where the ground is blank.
_AT_OUTLINE = 0.25  # (1 − Aα)² there.


def find_ground(observation: Observation, valid: Mask, kernel: Tensor) -> Bitmap | None:
    """The `valid` pixels that lie outside the subject; None if what is masked is no sharper."""
    raster = observation.raster
    if min(raster.shape) < max(_LEAST_DEPTH, *kernel.shape):
        return None
    if valid.mean() > _MOST_OF_FRAME or not (
        box := support_of(torch.from_numpy(valid.copy()), raster.whole)
    ):
        return None
    window = raster.around(box, max(_LEAST_DEPTH, *kernel.shape))
    factor = math.ceil(math.sqrt(len(window[0]) * len(window[1]) / _MOST_PIXELS))
    whole = replace(observation, ignored=Bitmap(raster.shape)).read_reduced(window, factor)
    inside, kernel = valid[as_slices(window)], kernels.rescaled(kernel, 1 / factor)
    small = inside[::factor, ::factor]
    if small.all() or not small.any():
        return None
    depth = ndimage.distance_transform_edt(small) - ndimage.distance_transform_edt(~small)
    deepest = min(max(_LEAST_DEPTH, _DEPTH_PER_KERNEL * max(kernel.shape)), depth.max() / 2)
    overreach = _overreach(_stopband_power(whole.image, kernel), depth, int(deepest))
    if overreach is None:
        return None
    is_ground = (depth <= overreach).repeat(factor, 0).repeat(factor, 1)
    (ground := Bitmap(raster.shape)).add(
        window, inside & is_ground[: len(inside), : inside.shape[1]]
    )
    return ground


def _stopband_power(image: Tensor, kernel: Tensor) -> Values:
    reach = max(kernel.shape)
    grey = torch.nn.functional.pad(image.mean(0, keepdim=True).float(), [reach] * 4, "replicate")
    shape = grey.shape[1:]
    filled = filled_response(power(transfer_function(kernel.to(grey), shape)), shape)
    detail = apply_filter(grey, 1 / (1 + (filled / _STOPBAND).square()))[
        0, reach:-reach, reach:-reach
    ]
    return detail.square().cpu().double().numpy()


def _overreach(energy: Values, depth: Values, deepest: int) -> Values | None:
    """The depth of the outline, near each pixel."""
    is_outside, is_deep = (depth < 0) & (depth > -_LEAST_DEPTH / 2), depth > deepest
    if deepest < 1:
        return None
    subject, rings = energy[is_deep].mean(), np.ceil(depth)
    if energy[is_outside].mean() < _SHARPER * subject:
        return None
    rows, columns = (np.arange(length) // _CELL for length in depth.shape)
    cells, grid = rows[:, None] * (columns[-1] + 1) + columns, (rows[-1] + 1, columns[-1] + 1)

    def along_edge(chosen: Mask) -> Values:
        """The mean power of these pixels over the subject's own, near each cell."""
        total, count = (
            np.bincount(cells[chosen], weights, math.prod(grid)).reshape(grid).astype(float)
            for weights in (energy[chosen] - subject, None)
        )
        near, seen = (ndimage.gaussian_filter(each, _ALONG_EDGE) for each in (total, count))
        return np.asarray(near / (seen + 1e-9) + _POOLED * total.sum() / max(1, count.sum()))

    ground = np.maximum(along_edge(is_outside), 1e-12)
    shares = [along_edge(rings == ring) / ground for ring in range(1, deepest + 1)]
    # The change point: rings count for the ground down to it, and for the subject beyond.
    votes = np.sqrt(np.clip([np.full(grid, _AT_OUTLINE), *shares], 0, 1)) - math.sqrt(_AT_OUTLINE)
    found = ndimage.gaussian_filter(votes.cumsum(0).argmax(0).astype(float), 1)
    return np.asarray(found[rows][:, columns])
