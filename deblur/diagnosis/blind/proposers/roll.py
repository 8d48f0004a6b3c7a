"""A camera that also rolled, and so drew another trail in each part of the frame."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.fitting.alternation import alternate
from deblur.diagnosis.blind.fitting.refining import ROUNDS, framed
from deblur.diagnosis.blind.fitting.trail import Trail
from deblur.diagnosis.blind.proposers.cepstrum import SHORTEST, troughs
from deblur.diagnosis.blind.view import Survey
from deblur.feasibility import kernels
from deblur.feasibility.operators.varying import VaryingBlur

_WORKING_SIDE, _LONGEST = 800, 40  # The most pixels of the picture and of a trail, once reduced.
_PATCH = 128
_NODES, _STEADY_NODES = 3, 6  # Kernels along the shorter side: fitted ones, and straight ones.
_SHARING = 0.45  # The deviation, in nodes, of the weights by which neighbours pool their evidence.
_MOST_ROLL = math.radians(3.5)
_CELLS_PER_NODE = 8  # Neighbouring kernels blend over one cell.


def propose_local_trails(survey: Survey, trail: Trail) -> list[Candidate]:
    """The one `trail`, fitted anew in each part of the frame by the same alternation."""
    length = support.extent(trail.kernel) * trail.scale
    scale = max(trail.scale, max(survey.shape) / _WORKING_SIDE, length / _LONGEST)
    if not survey.is_whole or min(survey.shape) / scale < 2 * _PATCH:
        return []
    grid = _Grid.of(survey, _NODES)
    views = survey.grid(round(min(survey.shape) / scale / _NODES), grid.counts, scale)[0].parts()
    batch = support.stacked([framed(trail.at(scale), views[0], room=0.25)] * len(views))
    nodes = grid.places / (min(survey.shape) / _NODES)
    sharing = torch.cdist(nodes, nodes).square().div(-2 * _SHARING**2).softmax(1)
    found = alternate(views, batch, ROUNDS + 2, sharing)[:, 0]
    # They keep their common frame. Centred one by one, they would bend the picture.
    parts = (support.resized(support.without_haze(each), scale) for each in found)
    field = grid.field(list(support.reframed_alike(torch.stack(list(parts)))))
    return [Candidate.varying(field, "a shake that changes across the frame", Source.LOCAL)]


def propose_steady_roll(survey: Survey) -> list[Candidate]:
    """A turn θ and a shift t at one rate, which draw a line t + θ·Jp at p, for a quarter turn J.

    Every θ and t are tried, by summing the cepstra of all patches, each shifted by its own θ·Jp.
    """
    scale = max(1, max(survey.shape) / _WORKING_SIDE)
    if not survey.is_whole or min(survey.shape) / scale < 1.5 * _PATCH:
        return []
    grid = _Grid.of(survey, _STEADY_NODES)
    view, middles = survey.grid(min(_PATCH, min(survey.shape) // 3), grid.counts, scale)
    places = torch.tensor(middles, device="cpu") - torch.tensor(survey.shape, device="cpu") / 2
    cepstra, turned = troughs(view.grey, view.noise)[:, None], _turned(places / scale)
    step = 1 / float(turned.abs().max())
    angles = torch.arange(0, _MOST_ROLL, step, device="cpu")
    shifts = torch.arange(-_LONGEST, _LONGEST + 1.0, device="cpu")
    angle, shift = _deepest(cepstra, turned, angles, torch.cartesian_prod(shifts, shifts))
    near = torch.linspace(-1, 1, 9, device="cpu")
    angle, shift = _deepest(
        cepstra, turned, angle + step * near, shift + torch.cartesian_prod(near, near)
    )
    if angle < SHORTEST * step:  # One kernel serves as well.
        return []
    lines = [
        kernels.motion(max(1, math.hypot(down, along)), math.degrees(math.atan2(-down, along)))
        for down, along in (scale * shift + angle * _turned(grid.places)).tolist()
    ]
    name = f"a steady camera roll of {math.degrees(angle):.1f}°"
    return [Candidate.varying(grid.field(lines), name, Source.ROLL)]


def _deepest(
    cepstra: Tensor, turned: Tensor, angles: Tensor, shifts: Tensor
) -> tuple[float, Tensor]:
    side = cepstra.shape[-1]
    sums = []
    for angle in angles:
        lags = (shifts + angle * turned[:, None] + side // 2).flip(2) * (2 / (side - 1)) - 1
        sums.append(grid_sample(cepstra, lags[:, None], align_corners=True).sum((0, 1, 2)))
    row, column = divmod(int(torch.stack(sums).argmin()), len(shifts))
    return float(angles[row]), shifts[column]


def _turned(places: Tensor) -> Tensor:
    return places.flip(1) * places.new_tensor([1, -1])


@dataclass(frozen=True, eq=False)
class _Grid:
    """Nodes at the middles of even cells, by row and then column."""

    shape: tuple[int, int]
    counts: tuple[int, int]

    @classmethod
    def of(cls, survey: Survey, least: int) -> Self:
        rows, columns = (min(2 * least, round(least * n / min(survey.shape))) for n in survey.shape)
        return cls(survey.shape, (rows, columns))

    @property
    def places(self) -> Tensor:
        """From the middle of the frame, in pixels."""
        sides = zip(self.counts, self.shape, strict=True)
        axes = (length * ((torch.arange(n, device="cpu") + 0.5) / n - 0.5) for n, length in sides)
        return torch.cartesian_prod(*axes)

    def field(self, parts: list[Tensor]) -> VaryingBlur:
        weights = torch.eye(len(parts), device="cpu").view(-1, *self.counts)
        for dim in (1, 2):
            weights = weights.repeat_interleave(_CELLS_PER_NODE, dim)
        return VaryingBlur(list(map(kernels.normalised, parts)), weights, self.shape)
