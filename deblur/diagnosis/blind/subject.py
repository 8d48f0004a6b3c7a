"""A sharp subject before a soft background: a patch of detail too fine for the blur around it."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch.nn.functional import avg_pool2d

from deblur.diagnosis.blind.backbone import CELL
from deblur.diagnosis.blind.scoring.blur_map import SHOWS, BlurMap
from deblur.diagnosis.blind.view import Survey, View

READABLE_CELLS = 400
"""The blur map sees something of a subject so large."""

_LONGEST_SIDE = 2000  # A larger picture is scored reduced, as it will be seen.
_FINE, _COARSE = 0.7, 2.0
_SHARP, _NEARLY = 0.75, 1.25  # The widths, in pixels, of edges that are in focus, and nearly so.
_LEAST_FINE, _OVER_NOISE = 0.0045, 6.0
_SOLID, _SPREAD = 0.6, 3
# A subject holds this share of the corners, which count less with distance from the middle.
_SUBJECT_SHARE, _CENTRE = 0.07, 0.3
_TOUCHING, _SQUARE = np.ones((3, 3), bool), np.ones((2, 2), bool)


def subject_in_focus(survey: Survey, blur_map: BlurMap) -> NDArray[np.bool_] | None:
    """Its cells, on an even grid over the survey's window; None if there is no such subject.

    The blur map sees too widely to find a small one. Under a shake this says little, since a thin
    trail leaves fine detail along its path.
    """
    fine, coarse, corners = _energies(survey.reduced(math.ceil(max(survey.shape) / _LONGEST_SIDE)))
    noise = np.quantile(fine[fine > 0], 0.1) if fine.any() else 0
    ratio = (fine - 2 * noise) / (coarse + 1e-12)
    is_sharp = (ratio > _ratio_at(_SHARP)) & (fine > max(_LEAST_FINE**2, _OVER_NOISE * noise))
    # A subject is solid, where the rim of a blurred light is thin.
    cores = ndimage.binary_opening(ndimage.uniform_filter(1.0 * is_sharp, 3) > _SOLID, _SQUARE)
    solid = ndimage.binary_dilation(cores, _TOUCHING, _SPREAD, cores | (ratio > _ratio_at(_NEARLY)))
    cells: NDArray[np.bool_] = ndimage.binary_fill_holes(ndimage.maximum_filter(solid, 3))
    down, along = (np.linspace(-0.5, 0.5, length) ** 2 for length in fine.shape)
    interest = np.maximum(corners - 2 * np.quantile(corners, 0.3), 0)
    interest *= np.exp(-(down[:, None] + along) / (2 * _CENTRE**2))
    blur_map = replace(blur_map, evidence=blur_map.evidence * (~blur_map.is_faint + 1e-6))
    is_refuted = _SUBJECT_SHARE * cells.size > READABLE_CELLS and blur_map.quantile(0.005) > SHOWS
    is_salient = interest[cells].sum() > _SUBJECT_SHARE * interest.sum() and not is_refuted
    return cells if is_salient or blur_map.quantile(_SUBJECT_SHARE) < SHOWS else None


def _energies(view: View) -> NDArray[np.float32]:
    """By cell: of the finest detail, of a coarser band, and of edges in their weaker direction."""
    grey, lost = view.grey.cpu().numpy(), (view.clipped + view.unknown).cpu().numpy() > 0.3
    bands = [ndimage.laplace(ndimage.gaussian_filter(grey, each)) for each in (_FINE, _COARSE)]
    # Clipping gives a soft light a sharp rim.
    down, along = np.gradient(ndimage.gaussian_filter(grey, _COARSE / 2))
    squares = np.stack(
        (*np.square(bands), down**2, along**2, down * along)
    ) * ~ndimage.maximum_filter(lost, 7)
    cells = avg_pool2d(torch.from_numpy(squares), CELL, ceil_mode=True).numpy()
    fine, coarse, down, along, mixed = ndimage.gaussian_filter(cells, 0.6, axes=(1, 2))
    return np.stack((fine, coarse, down + along - np.hypot(down - along, 2 * mixed)))


def _ratio_at(width: float) -> float:
    """Of the two bands' energies, at a step under a Gaussian blur of that deviation."""
    return float(((_COARSE**2 + 0.2 + width**2) / (_FINE**2 + 0.2 + width**2)) ** 1.5)
