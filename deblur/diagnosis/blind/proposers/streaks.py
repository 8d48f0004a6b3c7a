"""A shake from the streaks that small lights leave, each of which is a picture of the kernel.

After Hu, Cho, Wang and Yang (2014). A mark is taken for a streak only if others have its shape.
"""

import math
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from skimage.registration import phase_cross_correlation
from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.view import Survey

_LONGEST_SIDE = 1280  # Pixels. A larger picture is searched reduced.
_WIDEST = 11  # Pixels. What is wider is ground, and what is shorter is a spot.
_CONTRAST = 0.04  # Over its ground, as a share of white. Less lets grain join the marks.
_RIM = 0.3  # A mark ends at this share of its height. Less joins its neighbours to it.
_ALIKE = 0.9  # The cosine between two marks of one shape. Less lets in a scene's own lines.
_COPIES = 3  # The fewest whose median outvotes what a neighbour adds to one.
_MOST_MARKS, _GRID, _SUBPIXELS = 200, 24, 4
_TOUCHING = np.ones((3, 3), bool)

Plane = NDArray[np.floating]


def propose_streak(survey: Survey, largest: int, linear: bool | None = None) -> list[Candidate]:
    """The shape that most marks share, from its thinnest copies: a wide lamp thickens it."""
    scale = math.ceil(max(survey.shape) / _LONGEST_SIDE)
    view = survey.reduced(scale)
    light = view if linear is False else view.in_linear_light()
    copies = _commonest(_marks(view.grey.cpu().numpy(), light.grey.cpu().numpy(), largest // scale))
    if not copies:
        return []
    copies.sort(key=lambda mark: -float(np.square(mark).sum()) * max(mark.shape))
    kernel = support.reframed(support.resized(_median(copies[:_COPIES]), scale))
    name = f"a shake, {support.extent(kernel)} pixels across, in {len(copies)} streaks of light"
    return [Candidate(kernel, name, Source.STREAK)]


def _marks(grey: Plane, light: Plane, largest: int) -> list[Plane]:
    """The boldest thin marks that at least double their ground's light; each sums to 1."""
    smooth = ndimage.gaussian_filter(grey, 0.7)
    height = smooth - ndimage.grey_opening(smooth, _WIDEST)
    is_marked = height > np.maximum(_CONTRAST, _RIM * ndimage.maximum_filter(height, 5))
    labels, _ = ndimage.label(is_marked, _TOUCHING)
    sums, areas = (np.bincount(labels[is_marked], x)[1:] for x in (height[is_marked], None))
    boxes, marks = ndimage.find_objects(labels), list[Plane]()
    for n in np.argsort(-sums / np.sqrt(areas))[:_MOST_MARKS]:
        length = max(each.stop - each.start for each in boxes[n]) + 2
        box = tuple(slice(max(0, each.start - 4), each.stop + 4) for each in boxes[n])
        if not _WIDEST <= length <= largest:
            continue
        own = ndimage.binary_dilation(labels[box] == n + 1, _TOUCHING)
        ground = _ground(light[box], ~ndimage.binary_dilation(own | is_marked[box]))
        mark = (light[box] - ground).clip(0) * own
        if not support.touches_edge(own) and mark.sum() > max(0, ground[own].sum()):
            marks.append(mark / mark.sum())
    return marks


def _ground(light: Plane, is_clear: NDArray[np.bool_]) -> Plane:
    """Interpolated from the clear pixels, by normalised convolution."""
    weights = is_clear.astype(light.dtype)
    known, seen = ndimage.gaussian_filter(np.stack((light * weights, weights)), 3, axes=(1, 2))
    return np.asarray(known / (seen + 1e-12))


def _commonest(marks: list[Plane]) -> list[Plane]:
    """Those that are alike, and together longest; none if there are too few."""
    shapes = np.array([_shape(mark) for mark in marks]).reshape(len(marks), _GRID**2)
    lengths = np.array([max(mark.shape) for mark in marks])
    # A line that is r times as long as another overlaps it with a cosine of √r.
    overlaps = np.sqrt(np.minimum.outer(lengths, lengths) / np.maximum.outer(lengths, lengths))
    groups = [np.flatnonzero(row > _ALIKE) for row in shapes @ shapes.T * overlaps]
    repeated = (group for group in groups if len(group) >= _COPIES)
    return [marks[n] for n in max(repeated, key=lambda group: lengths[group].sum(), default=())]


def _shape(mark: Plane) -> Plane:
    """Of unit norm, on a grid of one size. The root lessens what clipping does to it."""
    root, step = np.sqrt(mark), max(mark.shape) / _GRID
    places = (np.indices((_GRID, _GRID)).T - _GRID / 2) * step + ndimage.center_of_mass(root)
    shape = ndimage.map_coordinates(ndimage.gaussian_filter(root, step), places.T, order=1)
    return np.asarray(shape / np.linalg.norm(shape))


def _median(marks: list[Plane]) -> Tensor:
    """Of each pixel, once all lie on the first, by the peaks of their upsampled correlations."""
    stack = support.stacked(support.boxed(torch.from_numpy(m), 3) for m in marks)[:, 0].numpy()
    register = partial(phase_cross_correlation, upsample_factor=_SUBPIXELS, normalization=None)
    shifts = (register(stack[0], mark)[0] for mark in stack)
    moved = [ndimage.shift(m, by, mode="grid-wrap") for m, by in zip(stack, shifts, strict=True)]
    return support.tidied(torch.from_numpy(np.median(moved, 0)))
