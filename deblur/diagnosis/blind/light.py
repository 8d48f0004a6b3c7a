"""The streak or star that the user points at, which is a picture of the kernel."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.psf.given import Light
from deblur.feasibility.kernels import normalised
from deblur.formation.raster import Raster, Window
from deblur.ground.errors import InputError

_FAINT, _NOISES = 0.02, 3.0  # A streak ends at this share of its peak, or this far over the noise.
_TOUCHING = np.ones((3, 3))


def square_of(light: Light, raster: Raster) -> Window:
    """As far as the image goes."""
    if light.y >= raster.shape[0] or light.x >= raster.shape[1]:
        raise InputError("the light lies outside the image, which is {1}×{0}".format(*raster.shape))
    return raster.around(
        (range(light.y, light.y + 1), range(light.x, light.x + 1)), light.size // 2
    )


def light_kernel(square: NDArray[np.floating], light: Light) -> Tensor:
    """The brightest mark in the light's square, less its ground."""
    (kernel, is_cut), place = _isolated(square), f"{light.x},{light.y}"
    if kernel is None:
        raise InputError(
            f"no light stands out near {place}; check x and y, which count from the top left "
            "corner, or raise its size"
        )
    if is_cut:
        raise InputError(
            f"the light at {place} runs out of its square; centre it, or raise its size"
        )
    return normalised(kernel)


def _isolated(light: NDArray[np.floating]) -> tuple[Tensor | None, bool]:
    """The mark, and whether the square cuts it off."""
    rows, columns = np.indices(light.shape).reshape(2, -1)
    plane, dim = np.stack((np.ones_like(rows), rows, columns), 1), np.ones(light.size, bool)
    dim[np.arange(light.size).reshape(light.shape)[1:-1, 1:-1]] = False
    for _ in range(3):  # From the rim, to all that is no brighter than the ground.
        marks = light.ravel() - plane @ np.linalg.lstsq(plane[dim], light.ravel()[dim])[0]
        noise = 1.48 * float(np.median(np.abs(marks[dim]))) + 1e-6
        dim = marks < _NOISES * noise
    above = marks.reshape(light.shape)
    smooth = ndimage.gaussian_filter(above, 0.6)
    if smooth.max() < 2 * _NOISES * noise:
        return None, False
    labels, _ = ndimage.label(smooth > max(_FAINT * smooth.max(), 2 * noise), _TOUCHING)
    mark = labels == 1 + np.bincount(labels.ravel(), above.ravel())[1:].argmax()
    is_cut = support.touches_edge(mark & (smooth > 0.2 * smooth.max()))
    return _as_kernel(above.clip(0) * mark), is_cut


def _as_kernel(values: NDArray[np.floating]) -> Tensor:
    return support.reframed(torch.from_numpy(values / values.sum()).float())
