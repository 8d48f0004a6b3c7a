"""Richardson–Lucy, x ← x · Aᵀ(b / (Ax + background)) / Aᵀ1, whose only prior is that x ≥ 0.

Dividing by Aᵀ1 over the recorded pixels is Bertero and Boccacci's (2005) boundary correction.
Biggs and Andrews's (1997) acceleration starts each step from xₖ + α(xₖ − xₖ₋₁), where α is
⟨gₖ₋₁, gₖ₋₂⟩ / ‖gₖ₋₂‖² for the steps' changes g; checked against MATLAB's `deconvlucy`.
A saturated count is only a lower bound, so its ratio is at least 1.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from deblur.feasibility.operators.slabs import Slab, SlabFilter
from deblur.feasibility.solvers.base import Solver
from deblur.formation.deconvolution import Deconvolution
from deblur.priors.positive.support import Support, recorded

_UNSEEN = 0.01  # A point that sends less than this share of its light into the frame is dark.
_LEAST_LIGHT = 1e-6  # In photons; rounding must not be divided by.
_LEAST_KEPT = 0.2  # A point that extrapolation took to zero would never come back.
_REVISIONS = {round(2 * 1.5**n) for n in range(30)}  # The steps that revise a support.


@dataclass(frozen=True)
class RichardsonLucy(Solver):
    """Raise the Poisson likelihood. It would go on to fit the noise, so it must stop early."""

    problem_type = Deconvolution
    iterations: int = 1000

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Tensor]:
        return (scene for scene, _ in self.steps(problem, x))

    def steps(
        self, problem: Deconvolution, x: Tensor, support: Support | None = None
    ) -> Iterator[tuple[Tensor, float]]:
        """Each iterate, and the α with which the next step starts from it."""
        blur, counts, share = SlabFilter(problem.transfer, x.shape), problem.observation, None
        background, saturated = torch.as_tensor(problem.background).to(x).expand_as(x), None
        if (evidence := problem.evidence) is not None:
            saturated = None if evidence.floor is None else evidence.floor.isfinite()
            weight, seen = recorded(problem) if support is None else (support.weight, support.seen)
            counts, share = counts * weight, seen.reciprocal().where(seen > _UNSEEN, 0)
        is_lit = [bool(counts[slab].any()) for slab in blur.slabs]
        ahead, former, former_size = x.clone(), torch.zeros_like(x), x.new_zeros(())
        for slab in blur.slabs:
            blur.load(slab, x[slab])
        for done in range(self.iterations):
            blur.convolve()
            for slab, has_counts in zip(blur.slabs, is_lit, strict=True):
                if has_counts:
                    model = blur.read(slab).add_(background[slab]).clamp_min_(_LEAST_LIGHT)
                    ratio = torch.div(counts[slab], model, out=model)
                    ratio = ratio if saturated is None else ratio.maximum(saturated[slab])
                blur.load(slab, ratio if has_counts else None)
            blur.convolve(adjoint=True)
            factors: Iterable[Tensor] = (_factor(blur, slab, share) for slab in blur.slabs)
            if support is not None and done in _REVISIONS:
                support.revise(ahead, torch.cat(factors := list(factors), 2), done)
            new, agreement, size = torch.empty_like(x), x.new_zeros(()), x.new_zeros(())
            for slab, factor in zip(blur.slabs, factors, strict=True):
                if support is None:
                    torch.mul(factor, ahead[slab], out=new[slab])
                else:
                    new[slab] = support.stepped(ahead[slab], factor, slab)
                change = torch.sub(new[slab], ahead[slab], out=factor)
                agreement += change.flatten().dot(former[slab].flatten())
                size += change.flatten().dot(change.flatten())
                former[slab] = change
            alpha = float((agreement / former_size.clamp_min(1e-30)).clamp(0, 1))
            x, before, former_size = new, x, size
            yield x, alpha
            for slab in blur.slabs:
                torch.lerp(before[slab], x[slab], 1 + alpha, out=ahead[slab])
                blur.load(slab, ahead[slab].clamp_min_(_LEAST_KEPT * x[slab]))
            del before


def _factor(blur: SlabFilter, slab: Slab, share: Tensor | None) -> Tensor:
    factor = blur.read(slab).relu_()
    return factor if share is None else factor.mul_(share[slab])


def flat_start(problem: Deconvolution) -> Tensor:
    """Even light, as much as was counted above the background."""
    counts = problem.observation
    weight = counts.new_ones(()) if problem.evidence is None else problem.evidence.weight
    weight = weight.expand_as(counts)
    total = weight.sum().clamp_min(1)
    mean, sky = ((each * weight).sum() / total for each in (counts, problem.background))
    return (mean - sky).maximum(1e-3 * mean).expand_as(counts).contiguous()
