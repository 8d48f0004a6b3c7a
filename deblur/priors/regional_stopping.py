"""Richardson–Lucy that stops in each region when its steps there hold more noise than signal.

The iterates between two checkpoints add one band of frequencies, which is worth adding where its
energy E is well over that of its noise, N (Wiener's filter passes half at 2N). N follows from the
iteration's linearisation: where the scene is the share s of a count m, the error at frequency f
shrinks by 1 − s|H(f)|² in each step, and with φ = 1 − error, N = m · mean |Δφ / H|². Pixels
at zero take no noise, so N is scaled by the share that are lit, (mean x)² / mean x².

The result is a convex combination of the checkpoints, with weights that vary smoothly. So a smooth
cell stops early, while a bead beside it goes on. Only detail stops: haze clears slowly and has
little noise, so the local mean is always the last iterate's.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deblur.operators.fourier import from_spectrum
from deblur.priors.richardson_lucy import RichardsonLucy
from deblur.problems.deconvolution import Deconvolution

_FIRST_CHECKPOINT, _CHECKPOINT_RATIO = 2, 1.45
_NONE_KEPT, _ALL_KEPT = 2.0, 5.0  # E/N; a band fades in between.
_SHARES, _POWERS = np.geomspace(1e-5, 10, 31), np.geomspace(1e-8, 1, 65)  # The table's s and |H|².
_DARK = 4.0  # Deviations above the background, below which ground is empty.
_EMPTYING = 0.8  # A cell that keeps less of its light between checkpoints is in a halo.
_LEAST_CELL = 3  # Pixels; smaller cells hold too few samples to measure an energy.
_SURVEYED_FREQUENCIES = 200_000


@dataclass(frozen=True)
class RegionalRichardsonLucy(RichardsonLucy):
    """The last iterate is the result. A `strength` above 1 takes the noise to be that much less."""

    strength: float = 1.0

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Tensor]:
        regions, checkpoints = _Regions(problem, self.strength), _checkpoints(self.iterations)
        for done, (scene, momentum) in enumerate(self.steps(problem, x), 1):
            regions.response.step(momentum)
            if done in checkpoints:
                regions.add(scene)
            yield regions.result() if done == self.iterations else scene


class _Regions:
    """The sum of the bands between checkpoints, each as far as its region had not stopped."""

    def __init__(self, problem: Deconvolution, strength: float) -> None:
        self.response, self._strength = _LinearResponse(problem.transfer_power), strength
        self._grid = grid = _Grid.of(problem)
        self._counts = grid.binned(problem.observation).clamp_min(1e-3)
        light = grid.smoothed(grid.binned(problem.observation - problem.background))
        self._is_dark = light < _DARK * (grid.smoothed(self._counts) / math.prod(grid.cell)).sqrt()
        if problem.evidence is not None:  # Unseen cells may hold any light, which must not spread.
            self._is_dark |= grid.binned(problem.evidence.weight) < 0.5
        self._kept, self._sum_and_last = torch.ones_like(light), list[Tensor]()

    def add(self, scene: Tensor) -> None:
        grid, counts = self._grid, self._counts
        mean = grid.binned(scene)
        lit = (mean.square() / grid.binned(scene.square())).nan_to_num(1)
        noise = lit * counts * self.response.noise_since_checkpoint(mean / counts)
        if not self._sum_and_last:
            self._sum_and_last = [scene.clone(), scene]
            return
        total, last = self._sum_and_last
        change = grid.binned(band := scene - last)
        ratio = grid.smoothed(grid.binned(band.square()) - change.square()) / grid.smoothed(noise)
        share = (self._strength**2 * ratio - _NONE_KEPT) / (_ALL_KEPT - _NONE_KEPT)
        # Light that is left on empty ground, or in a halo, is a source's, and must go on to it.
        share.masked_fill_(self._is_dark | (mean < _EMPTYING * (mean - change)), 1)
        self._kept = share.nan_to_num(1).clamp_(0).minimum(self._kept)
        self._sum_and_last = [total.addcmul_(band, grid.enlarged(self._kept, scene)), scene]

    def result(self) -> Tensor:
        total, last = self._sum_and_last
        level = self._grid.local_mean(last).div_(self._grid.local_mean(total.relu_()))
        return total.mul_(level.nan_to_num_(1, 1))


def _checkpoints(iterations: int) -> set[int]:
    """Counted back from the last iteration, which is one."""
    count = math.floor(math.log(max(1, iterations / _FIRST_CHECKPOINT), _CHECKPOINT_RATIO))
    return {round(iterations / _CHECKPOINT_RATIO**n) for n in range(count + 1)}


class _LinearResponse:
    """The linearised iteration, on a table of the scene's share of the counts against |H|²."""

    def __init__(self, power: Tensor) -> None:
        stride = 2 * (power.numel() // _SURVEYED_FREQUENCIES) + 1
        logs = power.flatten()[::stride].cpu().double().clamp(_POWERS[0], 1).log().numpy()
        bins = np.interp(logs, np.log(_POWERS), np.arange(len(_POWERS))).round().astype(int)
        self._weights = np.bincount(bins, minlength=len(_POWERS)) / len(bins) / _POWERS
        self._shrinkage = 1 - np.outer(_SHARES, _POWERS).clip(None, 1)
        self._ahead = self._error = self._checkpoint = np.ones_like(self._shrinkage)

    def step(self, momentum: float) -> None:
        former, self._error = self._error, self._shrinkage * self._ahead
        self._ahead = self._error + momentum * (self._error - former)

    def noise_since_checkpoint(self, shares: Tensor) -> Tensor:
        """For one photon in each pixel. This makes a new checkpoint."""
        energies = np.square(self._error - self._checkpoint) @ self._weights
        self._checkpoint = self._error
        logs = shares.cpu().double().clamp_min(1e-30).log().numpy()
        found = np.exp(np.interp(logs, np.log(_SHARES), np.log(energies + 1e-300)))
        return torch.from_numpy(found).to(shares.dtype).to(shares.device)


@dataclass(frozen=True)
class _Grid:
    """Cells as wide as the PSF's core."""

    cell: tuple[int, ...]

    @classmethod
    def of(cls, problem: Deconvolution) -> "_Grid":
        """The core is measured on the autocorrelation, whose peak is at the origin."""
        shape, widths = problem.observation.shape[2:], []
        for axis, length in enumerate(shape):
            others = [dim for dim in range(len(shape)) if dim != axis]
            spectrum = problem.transfer_power.mean(others)[: length // 2 + 1]
            profile = from_spectrum(spectrum + 0j, [length])
            width = int((profile > profile[0] / 2).sum()) / math.sqrt(2)
            widths.append(min(length, max(_LEAST_CELL, round(width))))
        return cls(tuple(widths))

    def binned(self, values: Tensor) -> Tensor:
        for dim, side in enumerate(self.cell, 2):  # Faster than pooling, from the outermost in.
            whole = values.narrow(dim, 0, values.shape[dim] // side * side)
            values = torch.unflatten(whole, dim, (-1, side)).mean(dim + 1)
        return values

    def smoothed(self, cells: Tensor) -> Tensor:
        for dim in range(2, cells.ndim):
            cells = cells + cells.roll(1, dim) + cells.roll(-1, dim)
        return cells

    def local_mean(self, values: Tensor) -> Tensor:
        """In proportion to it."""
        return self.enlarged(self.smoothed(self.binned(values)), values)

    def enlarged(self, cells: Tensor, like: Tensor) -> Tensor:
        """By linear interpolation between the cells' centres."""
        for dim, side in list(enumerate(self.cell, 2))[::-1]:
            places = (torch.arange(like.shape[dim], device=like.device) + 0.5) / side - 0.5
            places = places.clamp(0, cells.shape[dim] - 1)
            low, high = (cells.index_select(dim, n.long()) for n in (places.floor(), places.ceil()))
            cells = low.lerp_(high, places.frac().to(like).view(-1, *[1] * (like.ndim - 1 - dim)))
        return cells
