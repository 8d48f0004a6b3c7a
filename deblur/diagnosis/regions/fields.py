"""Propose smooth fields of motion, each grown from a patch of cells whose readings agree.

A field is an affine map plus a few Gaussian bumps, with a normal prior. Each round weighs every
cell's readings by a window round the field, as wide as the field is uncertain there, and takes one
Newton step. So the field spreads from its seed for as far as the readings bear it out.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from deblur.diagnosis.regions.cepstra import REACH, STRIDE
from deblur.diagnosis.regions.reader import Readings, lags
from deblur.formation.neighbourhoods import local_mean

FACTS = 6
"""What the readings say of a field, in each cell."""

_MOST_FIELDS, _ROUNDS = 6, 9
_LEAST_SUPPORT = 14.0  # Nats round a seed. Less proposes more fields, and each costs a scoring.
_MARGIN = 1.5  # Nats by which a later field must beat an earlier one in a cell.
_NEAR, _WINDOW = 2, 6  # Each way: the cells round a seed, and the lags round a field.
_TOLERANCE = 0.5, 0.025  # How far a right reading strays: pixels, and a share of the length.
_MOST_DOUBT = 3.0  # Pixels. Where a field is less certain, a reading may be of something else.
_SLOPE, _BUMP = 0.03, 0.06  # Prior deviations, as shares of the length: for each cell, and in all.
_BUMP_SPACING, _MOST_BUMPS = 5.0, 7  # In cells, and along each side.
_INDEPENDENT = 0.5  # Windows overlap, so a cell's reading counts for only so much.
_CHANCE_ODDS = 6.0  # A cell with such odds is as likely as not to belong to the field.
_USUAL_CHANCE, _USUAL_LENGTH = 0.025, 22.0  # In training, lengths were about exponential.
_LONGEST = 1.2 * REACH


@dataclass(frozen=True, eq=False)
class Field:
    """``(2, rows, columns)`` motions, down and across, and ``(FACTS, rows, columns)`` facts."""

    motions: Tensor
    facts: Tensor


def propose_fields(readings: Readings) -> list[Field]:
    """On the CPU, the best supported first. Each is seeded where those before it explain least."""
    with torch.device("cpu"):
        return list(_fields(_Cells(Readings(*(each.cpu() for each in readings)))))


def _fields(cells: "_Cells") -> Iterator[Field]:
    explained, is_tried = torch.zeros(cells.grid), torch.zeros(cells.grid, dtype=torch.bool)
    for _ in range(_MOST_FIELDS):
        known = _neighbours(explained[None])[0]
        support = (cells.agreement - known).relu().sum(-1).masked_fill(is_tried, 0)
        row, column = divmod(int(support.argmax()), cells.grid[1])
        if support[row, column] < _LEAST_SUPPORT:
            return
        is_tried[max(0, row - 1) : row + 2, max(0, column - 1) : column + 2] = True
        field, nats = cells.described(cells.grown_from(row, column))
        if (nats - explained).relu().sum() > _LEAST_SUPPORT:
            yield field
        explained = explained.maximum(nats + _MARGIN)


def at_pixels(maps: Tensor, shape: tuple[int, int], step: int = 1) -> Tensor:
    """From the reader's cells to every `step` pixels of a picture."""
    fine = interpolate(maps[None], scale_factor=STRIDE // step, mode="bilinear")[0]
    return fine[:, : math.ceil(shape[0] / step), : math.ceil(shape[1] / step)]


class _Cells:
    """The readings as odds: each motion's chance over its chance in any picture."""

    def __init__(self, readings: Readings) -> None:
        self.still, self.grid = readings.still, readings.still.shape
        half = readings.motions.flatten(0, 1)
        self._chances = torch.cat((half[:, 1:].flip(1, 2), half), 1)
        self._chances[:, REACH] += half[:, 0].flip(1)
        lengths = lags(half.device, REACH).abs().clamp_min(1.5)
        self._usual = _USUAL_CHANCE * (-lengths / _USUAL_LENGTH).exp() / (math.pi * lengths)
        self._places = torch.cartesian_prod(*map(torch.arange, self.grid)).view(-1, 2).float()

    @cached_property
    def agreement(self) -> Tensor:
        """``(rows, columns, neighbours)``: the nats that each neighbour gives a cell's own mode."""
        near = _neighbours(torch.arange(1, self.grid.numel() + 1).view(1, *self.grid))[0] - 1
        row, column = (self._modes.long() + REACH).T.reshape(2, *self.grid, 1)
        odds = self._pooled[near, row, column] / self._usual[row, column]
        return odds.log().relu() * (near >= 0)

    def grown_from(self, row: int, column: int) -> Tensor:
        """``(cells, 2)`` motions."""
        start = self._modes[row * self.grid[1] + column]
        basis = self._basis(self._places - torch.tensor([row, column]), max(6, float(start.norm())))
        count = basis.shape[1]
        terms, precision = torch.zeros(2, count), torch.eye(2 * count)
        for _ in range(_ROUNDS):
            motions, spread = start + basis @ terms.T, precision.inverse().view(2, count, 2, count)
            doubt = ((basis @ (spread[0, :, 0] + spread[1, :, 1])) * basis).sum(1) / 2
            odds, slope, curvature = self._around(motions, doubt.clamp_max(_MOST_DOUBT**2))
            weight = _INDEPENDENT * odds / (odds + _CHANCE_ODDS) * (doubt < _MOST_DOUBT**2)
            weighted = (weight[:, None, None] * curvature)[..., None] * basis[:, None, None]
            blocks = torch.tensordot(weighted, basis, ([0], [0])).transpose(1, 2)
            precision = blocks.reshape(2 * count, -1) + torch.eye(2 * count)
            gradient = (weight[:, None] * slope).T @ basis - terms
            terms = terms + torch.linalg.solve(precision, gradient.flatten()).view(2, -1)
        motions = start + basis @ terms.T
        return motions.renorm(2, 0, _LONGEST)

    def described(self, motions: Tensor) -> tuple[Field, Tensor]:
        """A field, and the nats that each cell gives it."""
        exact, lengths = torch.zeros(len(motions)), motions.norm(dim=1)
        nats, rough, best = (
            (self._around(*each)[0] + 0.02).log().view(self.grid)
            for each in ((motions, exact), (motions, (lengths / 7) ** 2), (self._modes, exact))
        )
        wide = local_mean(nats, 7)
        facts = (
            nats / 4,
            rough / 4,
            (best - nats) / 4,
            wide / 4,
            self.still,
            lengths.view(self.grid) / 20,
        )
        return Field(motions.T.reshape(2, *self.grid), torch.stack(facts)), nats

    @cached_property
    def _pooled(self) -> Tensor:
        wide = pad(self._chances, [1] * 4)
        rows = wide[:, :-2] + wide[:, 1:-1] + wide[:, 2:]
        return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9

    @cached_property
    def _modes(self) -> Tensor:
        """Halfway between the likeliest motion and that of the best odds."""
        best = (self._pooled / self._usual.sqrt())[:, REACH:].flatten(1).argmax(1)
        return torch.stack((best // (2 * REACH + 1), best % (2 * REACH + 1) - REACH), 1).float()

    def _around(self, motions: Tensor, doubt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The odds in a normal window round each motion; and their log's slope and curvature."""
        variance = (doubt + (_TOLERANCE[0] + _TOLERANCE[1] * motions.norm(dim=1)) ** 2)[:, None]
        places = motions.round()[..., None] + torch.arange(-_WINDOW, _WINDOW + 1)
        gaps = places - motions[..., None]
        windows = (-gaps.square() / (2 * variance[..., None])).clamp_min(-30).softmax(2)
        down, across = (windows * (places.abs() <= REACH)).unbind(1)
        rows, columns = (places.long().clamp(-REACH, REACH) + REACH).unbind(1)
        at = rows[:, :, None], columns[:, None]
        odds = self._chances[torch.arange(len(rows))[:, None, None], *at] / self._usual[at]
        tilted = (odds * down[:, :, None] * across[:, None]).flatten(1)[:, None] + 1e-12
        offsets = torch.stack(torch.broadcast_tensors(gaps[:, 0, :, None], gaps[:, 1, None]), 1)
        total, offsets = tilted.sum(2), offsets.flatten(2)
        mean = (tilted * offsets).sum(2) / total
        centred = offsets - mean[..., None]
        sizes, axes = torch.linalg.eigh((tilted * centred) @ centred.mT / total[..., None])
        curvature = (axes * ((1 - sizes / variance).clamp_min(0.25) / variance)[:, None]) @ axes.mT
        return total[:, 0], mean / variance, curvature

    def _basis(self, offsets: Tensor, length: float) -> Tensor:
        """``(cells, terms)``, each scaled by its prior deviation."""
        spacing = max(_BUMP_SPACING, max(self.grid) / _MOST_BUMPS)
        nodes = torch.cartesian_prod(
            *(torch.arange(0, n + spacing / 2, spacing) for n in self.grid)
        )
        bumps = (-(torch.cdist(self._places, nodes) / spacing).square()).exp()
        return torch.cat(
            (offsets[:, :1] * 0 + 1, _SLOPE * length * offsets, _BUMP * length * bumps), 1
        )


def _neighbours(maps: Tensor) -> Tensor:
    """A last dimension with the values round each cell; zero beyond the edge."""
    side = 2 * _NEAR + 1
    return pad(maps, [_NEAR] * 4).unfold(1, side, 1).unfold(2, side, 1).flatten(3)
