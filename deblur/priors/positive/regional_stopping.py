"""Richardson–Lucy stops in each region when its steps there hold more noise than signal.

The iterates between two checkpoints add one band of frequencies, which is worth adding where its
energy E is well over that of its noise, N (Wiener's filter passes half at 2N). N follows from the
iteration's linearisation: with s the scene's share of a count m, times the step's length, the error
at frequency f shrinks by 1 − s|H(f)|² in each step, and with φ = 1 − error, N = m · mean |Δφ / H|².
Pixels at zero take no noise, so N is scaled by the share that are lit, (mean x)² / mean x².

The result is a convex combination of the checkpoints, with weights that vary smoothly. So a smooth
cell stops early, while a bead beside it goes on. The means of cells as wide as the PSF are judged
apart from the detail within them, and go on for longer. Haze clears slowly and has little noise, so
the mean over several cells is always the last iterate's.
"""

import math

import numpy as np
import torch
from torch import Tensor

from deblur.formation.deconvolution import Deconvolution
from deblur.priors.positive.grid import Grid
from deblur.priors.positive.support import Support

_FIRST_CHECKPOINT, _CHECKPOINT_RATIO = 2, 1.45
_NONE_KEPT, _ALL_KEPT = 2.0, 5.0  # E/N; a band fades in between.
_SHARES, _POWERS = np.geomspace(1e-5, 10, 31), np.geomspace(1e-8, 1, 65)  # The table's s and |H|².
_EMPTYING = 0.8  # A cell that keeps less of its light between checkpoints is in a halo.
_SURVEYED_FREQUENCIES = 200_000


class Regions:
    """The sum of the bands between checkpoints, each as far as its region had not stopped."""

    def __init__(self, problem: Deconvolution, support: Support, strength: float) -> None:
        self.response, self._strength = _LinearResponse(problem, support.grid), strength
        self._support, self._grid = support, support.grid
        self._counts = self._grid.binned(problem.observation).clamp_min(1e-3)
        # Unseen cells may hold any light, which must not spread.
        self._is_unseen = self._grid.binned(support.weight) < 0.5
        self._kept = self._coarse = torch.ones_like(self._counts)
        self._sum_and_last = list[Tensor]()

    def add(self, scene: Tensor) -> None:
        grid, counts = self._grid, self._counts
        mean = grid.binned(scene)
        lit = (mean.square() / grid.binned(scene.square())).nan_to_num(1)
        shares = self._support.lengths * mean / counts
        noise, coarse_noise = lit * counts * self.response.noise_since_checkpoint(shares)
        if not self._sum_and_last:
            self._sum_and_last = [scene.clone(), scene]
            return
        total, last = self._sum_and_last
        change = grid.binned(band := scene - last)
        share = self._share(grid.binned(band.square()) - change.square(), noise)
        # Light that is left in the halo of a source that still sharpens must go on to that source.
        is_halo = (mean < _EMPTYING * (mean - change)) & (grid.smoothed((share > 1).to(mean)) > 0)
        share.masked_fill_(self._is_unseen | is_halo, 1)
        self._kept = share.clamp_(0).minimum(self._kept)
        self._coarse = self._share(change.square(), coarse_noise).clamp_(0).minimum(self._coarse)
        total.addcmul_(band, grid.enlarged(self._kept, scene))
        total.add_(grid.enlarged(change * (self._coarse - self._kept).relu_(), scene))
        self._sum_and_last = [total, scene]

    def _share(self, energy: Tensor, noise: Tensor) -> Tensor:
        ratio = self._strength**2 * self._grid.smoothed(energy) / self._grid.smoothed(noise)
        return ((ratio - _NONE_KEPT) / (_ALL_KEPT - _NONE_KEPT)).nan_to_num_(1)

    def result(self) -> Tensor:
        total, last = self._sum_and_last
        level = self._grid.local_mean(last).div_(self._grid.local_mean(total.relu_()))
        return total.mul_(level.nan_to_num_(1, 1))


def checkpoints_for(iterations: int) -> set[int]:
    """Counted back from the last iteration, which is one."""
    count = math.floor(math.log(max(1, iterations / _FIRST_CHECKPOINT), _CHECKPOINT_RATIO))
    return {round(iterations / _CHECKPOINT_RATIO**n) for n in range(count + 1)}


class _LinearResponse:
    """The linearised iteration, on a table of the scene's share of the counts against |H|²."""

    def __init__(self, problem: Deconvolution, grid: Grid) -> None:
        power = problem.transfer_power
        stride = 2 * (power.numel() // _SURVEYED_FREQUENCIES) + 1
        logs = power.flatten()[::stride].cpu().double().clamp(_POWERS[0], 1).log().numpy()
        bins = np.interp(logs, np.log(_POWERS), np.arange(len(_POWERS))).round().astype(int)
        places = np.unravel_index(np.arange(0, power.numel(), stride), power.shape)
        axes = zip(places, problem.observation.shape[2:], grid.cell, strict=True)
        boxed = np.prod([np.sinc(side * np.minimum(k, n - k) / n) ** 2 for k, n, side in axes], 0)
        sums = [np.bincount(bins, weights, len(_POWERS)) for weights in (None, boxed)]
        self._weights = np.stack(sums) / len(bins) / _POWERS
        self._shrinkage = 1 - np.outer(_SHARES, _POWERS).clip(None, 1)
        self._ahead = self._error = self._checkpoint = np.ones_like(self._shrinkage)

    def step(self, momentum: float) -> None:
        former, self._error = self._error, self._shrinkage * self._ahead
        self._ahead = self._error + momentum * (self._error - former)

    def noise_since_checkpoint(self, shares: Tensor) -> Tensor:
        """Of a pixel and of a cell's mean, for counts of 1. This makes a new checkpoint."""
        energies = self._weights @ np.square(self._error - self._checkpoint).T
        self._checkpoint = self._error
        logs = shares.cpu().double().clamp_min(1e-30).log().numpy()
        found = np.exp([np.interp(logs, np.log(_SHARES), np.log(x + 1e-300)) for x in energies])
        return torch.from_numpy(found).to(shares.dtype).to(shares.device)
