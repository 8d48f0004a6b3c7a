"""Where a scene holds light that stands out from the noise, and how fast to fit it there.

Plain Richardson–Lucy has two biases that grow as a source gets fainter. It converges at the rate of
the source's share of the counts, so a faint one is still spread out when a bright one is done. And
it fits the positive half of the noise on empty ground, whose blur takes light from every source.

So the step is x ← x·(1 + ωg), for the gradient g = Aᵀ(b/m − 1) / Aᵀ1 and the reciprocal share
ω = 1 + background / Aᵀ(b − background), much as in a weighted ISRA. And as in Starck and Murtagh's
(1994) multiresolution support, only what is significant at the scale of the PSF, or at three times
that, is fitted. The rest fades away, and its light comes back at the end as the smoothed residual.
"""

import torch
from torch import Tensor

from deblur.feasibility.operators.fourier import apply_filter, from_spectrum
from deblur.feasibility.operators.slabs import Slab
from deblur.formation.deconvolution import Deconvolution
from deblur.priors.positive.grid import Grid

_POINT, _PATCH = 4.5, 3.5  # Deviations, at which each is significant.
_DOMINANT = 0.5  # The share of a patch's light that a point has.
_COMPANION = 3.5  # Deviations, at which other light beside a point is significant.
_BRIGHT = 100.0  # Deviations, beyond which the noise beside a point is little to its flux.
_CORE = 0.1  # Of a point's light; a pixel with more about it is part of that point.
_SETTLED = 20  # Steps, before which a close pair may still look like one point.
_FADING = 0.3  # What is left of an insignificant pixel after a step.
_SEED = 0.02  # What it fades to, as a share of the faintest significant patch; it can grow again.
_LEAST_FACTOR = 0.2  # Of a lengthened step, which could else pass zero.
_MOST_NOISE = 2.5  # Deviations. A larger residual is the PSF's error, or else the ground's light.


class Support:
    """`is_lit` and `lengths`, which is ω, are by cell. `weight` and `seen` are `recorded`'s."""

    def __init__(self, problem: Deconvolution) -> None:
        self._problem, (weight, seen) = problem, recorded(problem)
        self.weight, self.seen = weight, seen
        self.grid = grid = Grid.of(problem)
        counts, patch = problem.observation, 3 ** len(grid.cell) * grid.size
        self._variance = grid.smoothed(grid.binned(counts)).clamp_min_(1 / grid.size)
        self._seen = grid.binned(seen).clamp_min(1e-3)
        # ‖AT‖ over the noise, for T a point and a patch: the deviations that unit light stands for.
        point, wide = _energies(problem, grid)
        self._point, self._patch = ((e * self._seen / self._variance).sqrt() for e in (point, wide))
        self._patch_pixels = patch
        excess = (counts - problem.background).mul_(weight)
        light = apply_filter(excess, problem.transfer.conj(), len(grid.cell)).div_(seen).relu_()
        shares = light / (light + problem.background)
        least = grid.repeated((_POINT * self._point / self._seen).clamp_max(1), counts)
        self._lengths = shares.nan_to_num_(1).clamp_max_(1).maximum(least).reciprocal_()
        self.lengths = grid.binned(self._lengths)
        self.is_lit = torch.ones_like(self._variance, dtype=torch.bool)
        self._slope, self._intercept = self._lengths, 1 - self._lengths
        self._seed = float((_SEED * _PATCH / self._patch).min())

    def stepped(self, scene: Tensor, plain: Tensor, slab: Slab) -> Tensor:
        """One slab of the next iterate, from plain Richardson–Lucy's factor, 1 + g."""
        factor = torch.addcmul(self._intercept[slab], self._slope[slab], plain)
        factor.clamp_min_(plain.clamp_max_(_LEAST_FACTOR))
        return factor.mul_(scene).clamp_min_(self._seed)

    def revise(self, scene: Tensor, plain: Tensor, done: int) -> None:
        """A template's least-squares amplitude is what the scene has, plus a Newton step."""
        grid, pull = self.grid, plain - 1
        near = grid.neighbourhood_sums(scene)
        top, steepest = grid.peaks(near), grid.peaks(pull).relu_() * self._seen / self._point
        # What is significant already must leave by its own steps, or it would be cut off square.
        is_lit = grid.widened(top * self._point + steepest) > _POINT
        light = grid.binned(scene)
        rest = grid.smoothed(light * ~is_lit) * self._patch
        pulls = grid.smoothed(grid.binned(pull) * self._seen).relu_() * self._patch_pixels
        self.is_lit = is_lit | (rest + pulls / self._patch > _PATCH)
        is_lit = grid.repeated(self.is_lit, scene)
        if done >= _SETTLED:  # Round a faint point that stands alone, each pixel is judged.
            top = grid.widened(top)
            is_point = self._dominates(top, light) & (top * self._point < _BRIGHT)
            least = (_COMPANION / self._point).minimum(_CORE * top).where(is_point, -torch.inf)
            is_pulled = pull >= grid.repeated(_COMPANION * self._point / self._seen, scene)
            is_lit &= is_pulled | (near >= grid.repeated(least, scene))
        self._slope = self._lengths * is_lit
        self._intercept = (1 - self._lengths).where(is_lit, _FADING)

    def completed(self, scene: Tensor) -> Tensor:
        """With the smoothed residual, which may be a little below zero, but not round points.

        It holds the ground's faint light, and takes back what the weighted steps add to an extended
        object while it is still too wide.
        """
        grid, problem = self.grid, self._problem
        top = grid.widened(grid.peaks(grid.neighbourhood_sums(scene)))
        is_point = self._dominates(top, grid.binned(scene)) & (top * self._point > _POINT)
        is_smooth = ~(self.is_lit & is_point)
        misses = (problem.observation - problem.background).sub_(problem.blur(scene))
        total, pixels = (
            grid.smoothed(grid.binned(each) * is_smooth)
            for each in (misses.mul_(self.weight), self.weight)
        )
        pixels = pixels.clamp_min(1 / 3 ** len(grid.cell))
        most = _MOST_NOISE * (self._variance / pixels / self._patch_pixels).sqrt()
        level = (total / pixels).clamp(-most, most.where(self.is_lit, torch.inf))
        return scene + grid.enlarged(level * is_smooth, scene)

    def _dominates(self, top: Tensor, light: Tensor) -> Tensor:
        """Whether the brightest spot near each cell holds most of the patch's `light`."""
        return top.gt(_DOMINANT * self.grid.smoothed(light) * self._patch_pixels)


def recorded(problem: Deconvolution) -> tuple[Tensor, Tensor]:
    """The weight of each count, and Aᵀ of that: how much of each point's light is seen."""
    counts, evidence = problem.observation, problem.evidence
    if evidence is None:
        return (ones := counts.new_ones(()).expand_as(counts)), ones
    weight = evidence.weight + (0 if evidence.floor is None else evidence.floor.isfinite())
    weight = weight.expand_as(counts)
    return weight, apply_filter(weight, problem.transfer.conj(), len(problem.frame))


def _energies(problem: Deconvolution, grid: Grid) -> tuple[float, float]:
    """‖AT‖² for T a point, and for a box of ones that is three cells wide."""
    shape = problem.observation.shape[2:]
    overlaps = from_spectrum(problem.transfer_power + 0j, shape)
    point = float(overlaps.flatten()[0])
    for side, length in zip(grid.cell[::-1], shape[::-1], strict=True):
        lags = torch.arange(length, device=overlaps.device)
        overlaps = (overlaps * (3 * side - lags.minimum(length - lags)).clamp_min(0)).sum(-1)
    return point, float(overlaps)
