"""The blur map's readings at several scales, joined into one map over the image."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool2d, avg_pool2d, interpolate, max_pool2d, pad

from deblur.diagnosis.blind.backbone import CELL
from deblur.diagnosis.blind.scoring.blur_map_network import (
    RADII,
    STEPS_PER_OCTAVE,
    Kind,
    chances,
    radius_at,
)
from deblur.diagnosis.blind.view import Survey
from deblur.formation.raster import Window

IN_FOCUS, SHOWS = 1.0, 2.0
"""Radii in pixels: plainly sharp, and wide enough to show its kind."""

_MOST_CELLS, _OCTAVES, _SMALLEST_VIEW = 170, 3, 190
_TILE, _SIGHT, _PLAIN = 1024, 48, 3.2
# Training met the least and the greatest radius so many times as often as any other.
_END_SHARES, _SURPRISE = (4.5, 6.0), 0.004
_CLEAR_EDGE, _EDGE_PER_NOISE = 0.02, 1.5
_MERE_NOISE = 0.15
_STEPS = RADII + STEPS_PER_OCTAVE * _OCTAVES


@dataclass(frozen=True, eq=False)
class BlurMap:
    """Maps on the CPU, whose cells are `cell` pixels wide.

    Attributes
    ----------
    scores
        ``(radii, rows, columns)``: the log-likelihood of each radius.
    kinds
        ``(3, rows, columns)``: the chance of each kind.
    evidence
        From 0, where there is nothing to read, to 1 at a clear edge.
    """

    scores: Tensor
    kinds: Tensor
    evidence: Tensor
    cell: int

    @classmethod
    def of(cls, survey: Survey) -> Self:
        """Read all of a survey's window."""
        totals, cell = torch.zeros((), device="cpu"), _cell_for(survey)
        coarsest = max(0, min(_OCTAVES, int(math.log2(min(survey.shape) / _SMALLEST_VIEW))))
        for done, octave in enumerate(range(coarsest, -1, -1), 1):
            totals = totals + _read_scale(survey, octave, cell)
            blur_map = cls._of_totals(totals / done, cell)
            # A finer scale would show nothing new but noise.
            if blur_map.quantile(0.15) > _PLAIN * 2**octave:
                break
        return blur_map

    @classmethod
    def of_one_scale(cls, survey: Survey, scale: int = 1) -> Self:
        """From a copy at most so many times smaller. Coarser ones would outvote a small subject."""
        cell = _cell_for(survey)
        return cls._of_totals(_read_scale(survey, int(math.log2(scale)), cell), cell)

    @classmethod
    def of_patches(cls, survey: Survey, windows: list[Window]) -> Self:
        """Side by side. At full size alone, the grain of a blurred picture would read as sharp."""
        parts = [
            avg_pool2d(_read_view(survey, each, 0), 2) + _read_view(survey, each, 1)
            for each in windows
        ]
        return cls._of_totals(torch.cat(parts, 2) / 2, 2 * CELL)

    @classmethod
    def _of_totals(cls, totals: Tensor, cell: int) -> Self:
        scores, kinds, shown, weight = totals.split((_STEPS, len(Kind), 1, 1))
        return cls(scores / (weight + 1e-9), kinds / (shown + 1e-9), weight[0], cell)

    @cached_property
    def radii(self) -> Tensor:
        """Each cell's own, in pixels."""
        return likeliest(self.scores)

    @cached_property
    def weights(self) -> Tensor:
        """The evidence, less where the scales disagree or the blur map is unsure."""
        chance = self.scores.softmax(0)
        steps = torch.arange(len(chance), device="cpu")[:, None, None].clamp_min(2)
        spread = (chance * (steps - (chance * steps).sum(0)).square()).sum(0)
        return self.evidence / (1 + spread / 4)

    @property
    def is_plainly_sharp(self) -> bool:
        """Whether so much is in focus that no search is worth its time."""
        return self.quantile(0.7) < IN_FOCUS

    @property
    def is_faint(self) -> Tensor:
        """The cells that hold no more than a blank wall's grain, which reads as sharp."""
        return self.evidence < _MERE_NOISE

    def without(self, cells: Tensor) -> Self:
        """With no evidence in these cells, of a grid of any size, or beside them."""
        gone = max_pool2d(adaptive_max_pool2d(cells[None].float(), self.evidence.shape), 3, 1, 1)
        return replace(self, evidence=self.evidence * (1 - 0.999 * gone[0]))

    def quantile(self, share: float, radii: Tensor | None = None) -> float:
        """Of its radii, or of others for the same cells, by weight."""
        radii, order = (self.radii if radii is None else radii).flatten().sort()
        totals = self.weights.flatten()[order].cumsum(0)
        return float(radii[torch.searchsorted(totals, share * totals[-1])])

    def share_of(self, kind: Kind, least_radius: float = 0.0) -> float:
        """Among the cells that are so blurred."""
        weights = self.weights * (self.radii >= least_radius)
        return float((self.kinds[kind] * weights).sum() / weights.sum().clamp_min(1e-9))


def likeliest(scores: Tensor) -> Tensor:
    """The radius at the mean of the chances about their peak."""
    steps = torch.arange(len(scores), device="cpu")[:, None, None]
    chance = scores.masked_fill((steps - scores.argmax(0)).abs() > 2, -torch.inf).softmax(0)
    return radius_at((chance * steps).sum(0))


def _cell_for(survey: Survey) -> int:
    return CELL << max(0, math.ceil(math.log2(max(survey.shape) / CELL / _MOST_CELLS)))


def _read_scale(survey: Survey, octave: int, cell: int) -> Tensor:
    """Weighted scores and kinds, and their weights, by cell of the map."""
    scale, (rows, columns) = 2**octave, survey.within
    side, sight = min(_TILE * scale, 2 * _TILE), _SIGHT * scale
    strips: list[list[Tensor]] = []
    for top in range(0, len(rows), side):
        strips.append([])
        for left in range(0, len(columns), side):
            above, before = min(top, sight), min(left, sight)
            window = (
                rows[top - above : top + side + sight],
                columns[left - before : left + side + sight],
            )
            found = _read_view(survey, window, octave)
            found = found[:, above // scale // CELL :, before // scale // CELL :]
            found = found[:, : side // scale // CELL, : side // scale // CELL]
            factor = CELL * scale / cell
            if factor < 1:
                found = avg_pool2d(found, round(1 / factor), ceil_mode=True)
            elif factor > 1:
                found = interpolate(found[None], scale_factor=factor, mode="bilinear")[0]
            strips[-1].append(found)
    cells = torch.cat([torch.cat(strip, 2) for strip in strips], 1)
    return cells[:, : math.ceil(len(rows) / cell), : math.ceil(len(columns) / cell)]


def _read_view(survey: Survey, window: Window, octave: int) -> Tensor:
    view = survey.plain(window).padded_to(CELL * 2**octave).reduced(2**octave)
    radii, kinds = chances(view.grey.clamp(-0.2, 1.2))
    radii[0] /= _END_SHARES[0]
    radii[-1] /= _END_SHARES[1]
    smooth = avg_pool2d(view.grey[None], 2)
    edges = (
        pad(smooth.diff(dim=1), (0, 0, 0, 1)).square() + pad(smooth.diff(dim=2), (0, 1)).square()
    )
    edges = (avg_pool2d(edges, CELL // 2) - (_EDGE_PER_NOISE * view.noise) ** 2 * 0.75).relu()
    is_known = avg_pool2d(avg_pool2d(view.unknown[None], CELL), 3, 1, 1) < 0.01
    weight = is_known * edges / (edges + _CLEAR_EDGE**2)
    steps = torch.arange(_STEPS, device=radii.device) - STEPS_PER_OCTAVE * octave
    scores = (radii / radii.sum(0) + _SURPRISE).log()[steps.clamp(0, RADII - 1)]
    # A kind shows only in a blur that is neither a speck nor beyond the blur map's sight.
    shows = weight * radii[7:-1].sum(0)
    return torch.cat((weight * scores, shows * kinds, shows, weight)).cpu()
