"""Smooth light behind stars: a nebula, a galaxy, or stars that are too faint to tell apart.

Only the bound at zero keeps a deconvolved star from ringing. On diffuse light that bound is far
below, and the star digs a dark moat. So near each star the bound is raised to the diffuse light,
which is interpolated under it. That light stays in the result.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from deblur.diagnosis.counts.background import DiffuseLight
from deblur.diagnosis.counts.cells import Cells

Values = NDArray[np.float64]

_PLANE = (1, 2)
_BRIGHT = 4.0  # Deviations of a cell above its neighbours.
_SHARP = 0.4  # The share of its height that a star has above the cells next to it.
_CONTRAST = 0.3  # The same of all its light; less is the texture of something larger.
_OPENING, _REACH = 5, 3  # Cells: the side that a star fits in, and how far it rings.
_SMOOTHING, _FILLINGS = 0.9, 25  # Cells, and rounds.
_MOST_CUT = 2.0  # A nebula's ridge is at most so many times what the opening leaves near it.
_MARGIN = 0.7  # Deviations of a cell, by which the bound stays under the light.


def find_diffuse_light(cells: Cells, sky: Tensor) -> DiffuseLight | None:
    """From `cells` that are rid of the PSF's wings; None if the stars lie on bare `sky`."""
    nearest = ndimage.distance_transform_edt(cells.pixels == 0, None, False, True)
    light, noise = (cells.means - sky).numpy()[*nearest], cells.variance_at(cells.means).sqrt()
    envelope = ndimage.grey_opening(light, (1, _OPENING, _OPENING), mode="constant")
    if envelope.max() <= 0:
        return None
    peaks = light - ndimage.median_filter(light, 3, mode="mirror", axes=_PLANE)
    is_peak = peaks > np.maximum(_BRIGHT * noise.numpy(), _SHARP * (light - envelope))
    is_highest = light == ndimage.maximum_filter(light, 3, axes=_PLANE)
    is_star = is_peak & is_highest & (peaks > _CONTRAST * light)
    is_hidden, filled = ndimage.maximum_filter(is_peak, 3, axes=_PLANE), envelope
    for _ in range(_FILLINGS):
        filled = _smoothed(np.where(is_hidden, np.minimum(filled, light), light))
    # Blends and stars at the edge may have passed for diffuse light, but not for wide light.
    filled = np.minimum(filled, _MOST_CUT * ndimage.maximum_filter(envelope, _OPENING, axes=_PLANE))
    margin = _MARGIN * cells.variance_at(torch.from_numpy(filled) + sky).sqrt().numpy()
    near = ndimage.maximum_filter(1.0 * is_star, 2 * _REACH + 1, axes=_PLANE)
    values = (filled - margin).clip(0) * ndimage.gaussian_filter(near, 1, axes=_PLANE)
    return DiffuseLight(values, cells.side) if values.any() else None


def _smoothed(values: Values) -> Values:
    """By Tukey's twicing, which keeps a curved surface as it is."""
    once = ndimage.gaussian_filter(values, _SMOOTHING, axes=_PLANE)
    return np.asarray(2 * once - ndimage.gaussian_filter(once, _SMOOTHING, axes=_PLANE))
