"""A camera that also rolls: how long it stayed at each angle and shift (Whyte et al., 2012)."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from deblur.diagnosis.blind import support
from deblur.operators.fourier import fast_length, from_spectrum

_MOST_POINTS = 1200
_STRAY = 0.01  # The share of its time that may lie beyond the angles which are kept.


@dataclass(frozen=True, eq=False)
class Poses:
    """``(T, S, S)`` shares of time: a kernel for each of T angles that are `step` radians apart."""

    shares: Tensor
    step: float

    @property
    def angles(self) -> Tensor:
        """From the mean angle, so that the picture is not turned."""
        steps = torch.arange(len(self.shares), device="cpu")
        return self.step * (steps - (self.shares.sum((1, 2)) * steps).sum())

    @property
    def deviation(self) -> float:
        """Of the angle."""
        return math.sqrt(self.shares.sum((1, 2)) @ self.angles.square())

    def side_at(self, places: Tensor) -> int:
        """That of a square which holds the kernels at these rows and columns from the middle."""
        return self.shares.shape[-1] + 2 * math.ceil(self.angles.abs().max() * places.abs().max())

    def shifts(self, places: Tensor, side: int, canvas: int) -> Tensor:
        """``(P, T)`` half spectra that move each angle's kernel to its place in a `side` square."""
        moves = (places.flip(1) * places.new_tensor([1, -1]))[:, None] * self.angles[:, None].to(
            places
        )
        moves = (moves + (side - self.shares.shape[-1]) // 2)[..., None]
        turns = -2j * torch.pi * torch.fft.fftfreq(canvas, device=places.device)
        whole, part = moves.floor(), moves % 1
        down, along = ((turns * whole).exp() * (1 - part + part * turns.exp())).unbind(2)
        return torch.mul(down[..., None], along[..., None, : canvas // 2 + 1])

    def kernels_at(self, places: Tensor) -> Tensor:
        """``(P, 1, S, S)``, all about one centre."""
        side = self.side_at(places)
        canvas = fast_length(side + 1)
        spectra = torch.fft.rfft2(self.shares, s=(canvas, canvas))
        mixed = torch.stack(
            [(self.shifts(p[None], side, canvas)[0] * spectra).sum(0) for p in places]
        )
        kernels = from_spectrum(mixed, (canvas, canvas))[:, None, :side, :side]
        kernels = kernels * (kernels > 1e-6)
        return kernels / kernels.sum((-2, -1), keepdim=True)

    def framed(self, margin: int, angles: int) -> Self:
        """With just so many empty pixels round its shifts, and so many angles at each end."""
        totals = self.shares.sum((1, 2)).cumsum(0)
        first, last = torch.searchsorted(totals, totals.new_tensor([_STRAY / 2, 1 - _STRAY / 2]))
        shares = self.shares[first : last + 1]
        for dim in (1, 2):
            used = shares.sum((0, 3 - dim)).nonzero()
            shares = shares.narrow(dim, int(used.min()), int(used.max() - used.min()) + 1)
        side = (max(shares.shape[1:]) | 1) + 2 * margin
        room = [
            n for have in shares.shape[:0:-1] for n in ((side - have) // 2, (side - have + 1) // 2)
        ]
        return replace(self, shares=pad(shares / shares.sum(), (*room, angles, angles)))

    def thinned(self, reach: float) -> Self:
        """A camera takes one path, so each share moves onto the line through its neighbours."""
        masses, indices = self.shares.flatten().topk(
            min(_MOST_POINTS, int(self.shares.count_nonzero()))
        )
        points = torch.stack(torch.unravel_index(indices, self.shares.shape), 1).float()
        near = (
            masses
            * torch.cdist(points, points).square_().mul_(-0.5 / reach**2).clamp_min_(-30).exp_()
        )
        near /= near.sum(1, keepdim=True)
        centres = near @ points
        squares = (near @ (points[:, :, None] * points[:, None]).flatten(1)).view(-1, 3, 3)
        along = torch.linalg.eigh(squares - centres[:, :, None] * centres[:, None])[1][..., -1]
        points = centres + along * ((points - centres) * along).sum(1, keepdim=True)
        tents = [
            (1 - (points[:, n, None] - torch.arange(length, device="cpu")).abs()).relu()
            for n, length in enumerate(self.shares.shape)
        ]
        lines = (masses[:, None] * tents[0])[:, :, None] * tents[1][:, None]
        shares = torch.tensordot(lines, tents[2], ([0], [0]))
        return replace(self, shares=shares / shares.sum())

    def enlarged(self, factor: float) -> Self:
        """On an image `factor` times as large, with angles as much closer."""
        blend = support.stretching(len(self.shares), factor)
        across = support.stretching(self.shares.shape[-1], factor)
        shares = across @ torch.tensordot(blend, self.shares, 1) @ across.T
        return type(self)(shares / shares.sum(), self.step / factor)
