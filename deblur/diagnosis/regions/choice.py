"""Give each cell of a picture the proposed motion that it most likely has, or leave it alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from deblur.diagnosis.blind.backbone import CELL
from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.scoring.blur_map_network import Kind
from deblur.diagnosis.blind.view import View
from deblur.diagnosis.regions.fields import Field, at_pixels, propose_fields
from deblur.diagnosis.regions.reader import MotionReader
from deblur.diagnosis.regions.scorer import RegionScorer, planes_of
from deblur.feasibility.operators.fourier import plane_shape
from deblur.formation.neighbourhoods import local_mean
from deblur.formation.raster import Window
from deblur.ground.threads import concurrently
from deblur.priors.packaged import packaged

LABEL_CELL = CELL // 2
"""The side in pixels of what gets one label."""

LEAST_CORE = 1500
"""A region must hold so many pixels that surely moved. Fewer changes more sharp pictures."""

PLAIN_MOTION = 10.0
"""In pixels. A shorter one counts for less, as a soft texture is much like it."""

_SMEARED, _SURE = 0.3, 0.8  # The share of a cell that moved: in most of a smear, and in a core.
_CLEAR_EDGE = 0.015  # As a share of the range. A blank cell shows no blur, and gains nothing.


@dataclass(frozen=True, eq=False)
class Labelling:
    """Maps on the CPU, by `LABEL_CELL` of a picture that was read so many times smaller as `scale`.

    Attributes
    ----------
    motions, shares
        The best field's motion in each cell, and how much of the cell is thought to have moved so.
    still, shaken
        The reader's chance that nothing moved; and the blur map's that a blur is not a lens's.
    detail
        From 0 where it is blank to 1 at a clear edge.
    """

    motions: Tensor
    shares: Tensor
    still: Tensor
    shaken: Tensor
    detail: Tensor
    scale: int

    @classmethod
    def of(cls, view: View, scale: int, blur_map: BlurMap, parts: Sequence[Window] = ()) -> Self:
        """Read, propose and score: all of the view, or only those `parts` of it."""
        detail = _detail(view).cpu()
        motions, shares = detail.new_zeros(2, *detail.shape), torch.zeros_like(detail)
        still = torch.ones_like(detail)
        for part in parts or [(range(len(view.grey)), range(view.grey.shape[1]))]:
            cells = [slice(x.start // LABEL_CELL, math.ceil(x.stop / LABEL_CELL)) for x in part]
            pixels = (slice(LABEL_CELL * x.start, LABEL_CELL * x.stop) for x in cells)
            still[*cells], scored = _scored_fields(view.cropped(*pixels))
            for own_motions, own in scored:
                motions[:, *cells] = own_motions.where(own > shares[*cells], motions[:, *cells])
                shares[*cells] = shares[*cells].maximum(own)
        shaken = interpolate(blur_map.kinds[None, [Kind.SHAKE]], still.shape, mode="bilinear")[0, 0]
        return cls(motions, shares, still, shaken, detail, scale)

    @cached_property
    def regions(self) -> Tensor:
        """Each cell's region, from 1 up; 0 if it is left alone.

        Bricks that are out of focus can pass for motion, so the blur map must agree.
        """
        touching, count = ndimage.label(self.shares.numpy() > _SMEARED)
        visible = (torch.hypot(*self.motions) / PLAIN_MOTION).square().clamp_max(1)
        sure = LABEL_CELL**2 * self.detail * visible * (self.shares > _SURE)
        cores, agreed = (
            np.bincount(touching.ravel(), each.numpy().ravel(), count + 1)
            for each in (sure, sure * self.shaken)
        )
        is_kept = (cores > LEAST_CORE) & (agreed > cores / 2) & (np.arange(count + 1) > 0)
        return torch.from_numpy((is_kept.cumsum() * is_kept)[touching])

    def share_of(self, cells: Tensor) -> float:
        """Of the picture's detail."""
        return float((self.detail * cells).sum() / self.detail.sum().clamp_min(1e-9))

    @property
    def explained(self) -> float:
        """The share of the detail whose motion is expected to be right."""
        return self.share_of(self.shares * (self.regions > 0))


def _scored_fields(view: View) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    """By cell, the chance that nothing moved; and each field's motions and shares."""
    shape, device = plane_shape(view.grey), view.grey.device
    grey = view.padded_to(CELL).grey.clamp(-0.2, 1.2)
    readings = packaged(MotionReader, "motion_reader", device).read(grey)
    still = at_pixels(readings.still[None].cpu(), shape, LABEL_CELL)[0]

    def scored(field: Field) -> tuple[Tensor, Tensor]:
        logits = packaged(RegionScorer, "region_scorer", device)(planes_of(grey, field)[None])
        shares = interpolate(logits.sigmoid().cpu(), scale_factor=2, mode="bilinear")[0, 0]
        return at_pixels(field.motions, shape, LABEL_CELL), shares[: len(still), : still.shape[1]]

    return still, concurrently(scored, propose_fields(readings))


def _detail(view: View) -> Tensor:
    smooth = avg_pool2d(view.padded_to(LABEL_CELL).grey[None], 2)
    slopes = pad(smooth.diff(dim=1), (0, 0, 0, 1)), pad(smooth.diff(dim=2), (0, 1))
    power = avg_pool2d(torch.hypot(*slopes).square(), LABEL_CELL // 2)
    power = (local_mean(power, 3) - view.noise**2).relu()
    known = 1 - avg_pool2d(view.unknown[None], LABEL_CELL, ceil_mode=True).clamp(0, 1)
    detail: Tensor = (known * power / (power + _CLEAR_EDGE**2))[0]
    return detail
