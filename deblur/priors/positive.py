"""Richardson–Lucy, whose only prior is that light is not negative."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from deblur.operators.fourier import from_spectrum, to_spectrum
from deblur.problems.deconvolution import Deconvolution
from deblur.solvers.base import Solver

_UNSEEN = 0.01  # A point that sends less than this share of its light into the frame is dark.
_LEAST_LIGHT = 1e-6  # In photons; rounding must not be divided by.
_LEAST_KEPT = 0.2  # A point that a leap took to zero would never come back.


@dataclass(frozen=True)
class Positive(Solver):
    """Raise the Poisson likelihood of counts Ax + background.

    It has Biggs and Andrews's acceleration, and Bertero and Boccacci's weights for the boundary.
    Left to run it fits the noise, so the diagnosis says when to stop.
    """

    problem_type = Deconvolution

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Tensor]:
        shape, counts, share = x.shape[2:], problem.observation, None
        dims, backward = len(shape), problem.transfer.conj().resolve_conj()

        def filtered(image: Tensor, response: Tensor) -> Tensor:
            return from_spectrum(to_spectrum(image, dims).mul_(response), shape)

        if problem.evidence is not None:
            seen = filtered(problem.evidence.weight, backward)
            counts, share = (
                counts * problem.evidence.weight,
                seen.reciprocal().where(seen > _UNSEEN, 0),
            )
        ahead, former = x, None
        while True:
            model = (
                filtered(ahead, problem.transfer).add_(problem.background).clamp_min_(_LEAST_LIGHT)
            )
            new = filtered(torch.div(counts, model, out=model), backward).relu_().mul_(ahead)
            new = new if share is None else new.mul_(share)
            change = torch.sub(new, ahead, out=model).flatten()
            if former is None:
                ahead = new
            else:
                leap = (change.dot(former) / former.dot(former).clamp_min(1e-30)).clamp(0, 1)
                ahead = x.lerp(new, 1 + leap).clamp_min_(_LEAST_KEPT * new)
            x, former = new, change
            yield x


def flat_start(problem: Deconvolution) -> Tensor:
    """Even light, as much as was counted above the background."""
    counts = problem.observation
    weight = torch.ones_like(counts) if problem.evidence is None else problem.evidence.weight
    mean = (counts * weight).sum() / weight.expand_as(counts).sum().clamp_min(1)
    return (mean - problem.background).maximum(1e-3 * mean).expand_as(counts).contiguous()
