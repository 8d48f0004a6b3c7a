"""A sharp subject before a soft background: a patch of detail too fine for the blur around it."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d

from deblur.diagnosis.blind.scoring.backbone import CELL
from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.view import Survey, View
from deblur.operators.fourier import plane_shape

_LONGEST_SIDE = 2000  # A larger picture is scored reduced, as it will be seen.
_FINE, _COARSE = 0.7, 2.0
# The width of a sharp edge: in pixels at least and at most, and as a share of the blur's radius.
_SHARP, _SHARP_SHARE, _NEARLY = (0.65, 1.3), 0.14, 0.5
_LEAST_FINE, _LEAST_COARSE, _OVER_NOISE = 0.0045, 0.002, 6.0
_SOLID, _SPREAD = 0.6, 3
# A subject holds this share of the corners, which count less with distance from the middle.
_SUBJECT_SHARE, _CENTRE = 0.07, 0.3
_READABLE_AREA, _SOFT_RADIUS = 100_000, 4.5
_TOUCHING, _SQUARE = np.ones((3, 3), bool), np.ones((2, 2), bool)


@dataclass(frozen=True, eq=False)
class SharpParts:
    """Cells of an even grid over a survey's window, and whether they are what the picture is of."""

    cells: NDArray[np.bool_]
    is_subject: bool

    @classmethod
    def of(cls, survey: Survey, radius: float) -> Self:
        """For a round blur of that radius; a shake leaves fine detail along its path."""
        scale = math.ceil(max(survey.shape) / _LONGEST_SIDE)
        fine, coarse, corners = _energies(survey.reduced(scale))
        sharp = float(np.clip(_SHARP_SHARE * radius / scale, *_SHARP))
        noise = np.quantile(fine[fine > 0], 0.1) if fine.any() else 0
        ratio = (fine - 2 * noise) / (coarse + 1e-12)
        is_sharp = (ratio > _ratio_at(sharp)) & (fine > max(_LEAST_FINE**2, _OVER_NOISE * noise))
        # A subject is solid, where the rim of a blurred light is thin.
        cores = ndimage.binary_opening(ndimage.uniform_filter(1.0 * is_sharp, 3) > _SOLID, _SQUARE)
        solid = ndimage.binary_dilation(
            cores, _TOUCHING, _SPREAD, cores | (ratio > _ratio_at(sharp + _NEARLY))
        )
        solid = ndimage.binary_fill_holes(ndimage.maximum_filter(solid, 3))
        down, along = (np.linspace(-0.5, 0.5, length) ** 2 for length in fine.shape)
        interest = np.maximum(corners - 2 * np.quantile(corners, 0.3), 0)
        interest *= np.exp(-(down[:, None] + along) / (2 * _CENTRE**2))
        lines = ndimage.binary_opening(is_sharp, _SQUARE) & (coarse > _LEAST_COARSE**2)
        cells = solid | ndimage.maximum_filter(lines, 3)
        return cls(cells, bool(interest[solid].sum() > _SUBJECT_SHARE * interest.sum()))

    def is_refuted_by(self, blur_map: BlurMap) -> bool:
        """Whether the blur map finds nothing sharp there, though they are large enough to read."""
        cells = torch.from_numpy(self.cells)[None].float()
        share = adaptive_avg_pool2d(cells, plane_shape(blur_map.radii))
        there = replace(blur_map, evidence=blur_map.evidence * (share[0] + 1e-6))
        scale = math.ceil(blur_map.cell * max(share.shape) / _LONGEST_SIDE)
        is_large = float(share.sum()) * (blur_map.cell / scale) ** 2 > _READABLE_AREA
        return is_large and there.quantile(0.05) > _SOFT_RADIUS * scale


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
