"""Keeping a result's flux: where it rings below zero, lies under a gap, or is clipped."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from deblur.diagnosis.findings import Diagnosis, Photograph
from deblur.diagnosis.tone.linear_light import has_tone_curve
from deblur.formation.neighbourhoods import box_mean, dilated
from deblur.formation.raster import Raster, support_of
from deblur.ground.notices import Kind, Notice

_CORE = (1.0, 1.5)  # A scene is so many times its own blur where a core begins, and is certain.
_MOST_DIFFUSIONS, _FARTHEST = 200, 20  # Steps, and about how many pixels they carry light.
_MOST_LOST = 0.01
_DIM = 0.1  # Of full scale. Below it, rounding can take much of the light.


class FluxLoss:
    """Light counts from the input's black. A photograph's highlights are meant to clip."""

    def __init__(self, result: Raster, diagnosis: Diagnosis) -> None:
        levels = diagnosis.levels
        is_snapshot = levels.colour and result.samples.itemsize == 1
        is_clipped = is_snapshot or bool(diagnosis.clipping.white.isfinite().any())
        is_lit = has_tone_curve(levels) and levels.peak.max() > _DIM
        is_photograph = isinstance(diagnosis, Photograph) and is_lit and is_clipped
        is_narrow = result.is_integer or result.samples.itemsize < 4
        self._result = result if is_narrow and not is_photograph else None
        self._black, self._light, self._lost = levels.least.clamp_min(0), 0.0, 0.0

    def add(self, image: Tensor) -> None:
        """Count a tile."""
        if self._result is not None:
            (stored := self._result.blank(*image.shape[1:])).write(stored.whole, image)
            self._light += float((image - self._black.to(image)).abs().sum(dtype=torch.float32))
            self._lost += float((image - stored.read(stored.whole)).sum())

    def warnings(self) -> list[Notice]:
        """One, if the loss matters."""
        is_small = abs(self._lost) <= _MOST_LOST * self._light
        return [] if is_small else [Notice(Kind.FLUX_LOST, share=abs(self._lost) / self._light)]


def out_of_gaps(scene: Tensor, blurred: Tensor, gaps: Tensor) -> Tensor:
    """Move a source's core from under gaps, which come back as they were, to the pixels round them.

    It diffuses until it meets a recorded pixel, which keeps its flux and its centroid. A smooth
    object is no brighter than its own blur, and stays where it is.
    """
    share = ((scene / blurred.clamp_min(1e-12) - _CORE[0]) / (_CORE[1] - _CORE[0])).clamp_(0, 1)
    moving = scene * gaps * dilated(share, 1)
    plan = moving.flatten(0, -3).sum(0)
    if (box := support_of(plan, (range(len(plan)), range(plan.shape[1])))) is None:
        return scene
    rows, columns = (slice(max(0, axis.start - _FARTHEST), axis.stop + _FARTHEST) for axis in box)
    place = ..., rows, columns
    scene, moving, gaps = scene - moving, moving[place], gaps[place]
    least = 1e-4 * float(moving.sum())
    for _ in range(_MOST_DIFFUSIONS):
        wide = pad(moving.flatten(0, -3), (1, 1, 1, 1), mode="replicate")
        spread = wide[:, 2:, 1:-1] + wide[:, :-2, 1:-1] + wide[:, 1:-1, 2:] + wide[:, 1:-1, :-2]
        spread = spread.view(moving.shape) / 4
        moving = spread * gaps
        scene[place] += spread - moving
        if moving.sum() < least:
            break
    scene[place] += moving
    return scene


def without_negatives(scene: Tensor, kernel: Tensor) -> Tensor:
    """Fill each ring below zero with light from the star beside it, so that none is added."""
    lit, side = scene.clamp_min(0), max(5, max(kernel.shape[-2:]) | 1)
    near = box_mean(lit, side).clamp_min(torch.finfo(scene.dtype).tiny ** 0.5)
    owed = box_mean((lit - scene) / near, side)
    return lit * (1 - owed).clamp_min(0)
