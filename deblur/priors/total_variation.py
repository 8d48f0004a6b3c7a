"""Total variation by over-relaxed ADMM, checked against Boyd et al.'s (2011) own example.

With z = shrink(v), each iteration is x ← argmin ½‖Ax − b‖² + (ρ/2)‖∇x − (2z − v)‖², and then
v ← v + α(∇x − z). Here v = z + u holds both the split gradient and its scaled multiplier.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import count
from typing import Self

import torch
from torch import Tensor

from deblur.feasibility.operators.fourier import to_spectrum
from deblur.feasibility.operators.gradient import gradient, gradient_adjoint, gradient_power
from deblur.feasibility.solvers.base import Iterate
from deblur.feasibility.vectors import norm
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.inversion import fit_for
from deblur.priors.method import Conditions, Method

_FIRST_FILL_STEPS, _FILL_STEPS = 6, 2
LOOSER = {"normal": 1.7, "quick": 3.0}  # The tolerance of a shortcut, over the usual one.
_SPARSE_FILL_STEPS = {0: 2, 1: 2}  # By iteration.


@dataclass(frozen=True, kw_only=True)
class TotalVariation(Method):
    """Minimise ½‖Ax − b‖² + λ√C Σ huber(|∇x|), for C channels of about unit range.

    One gradient magnitude spans the channels, so that their edges stay together.

    Attributes
    ----------
    weight
        λ over the noise variance, at a noise of 0.01. The best λ grows as noise^1.6.
    penalty
        ADMM's penalty over λ.
    relaxation
        Over-relaxation, between 1 and 2.
    rounding
        Gradients below this cost their square (Huber), so that slopes do not become stairs.
    depth_step
        The distance between a volume's planes, in pixels.
    tolerance
        An iteration that moves the pixels by less than this share of the noise is the last.
    sparse_inpainting
        Update unknown pixels at two iterations only, unless they are scattered.
    """

    takes_volumes = is_thread_safe = True
    weight: float = 7.5
    penalty: float = 15.0
    relaxation: float = 1.7
    rounding: float = 0.004
    depth_step: float = 1.0
    tolerance: float = 0.12
    sparse_inpainting: bool = False

    def fitted_to(self, conditions: Conditions) -> Self:
        method = replace(self, depth_step=conditions.depth_step)
        if not conditions.takes_shortcuts:
            return method
        tolerance = self.tolerance * LOOSER[conditions.effort]
        return replace(method, sparse_inpainting=True, tolerance=tolerance)

    def least_step(self, problem: Deconvolution) -> float:
        return self.tolerance * float(problem.noise) * math.sqrt(problem.observation.numel())

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Iterate]:
        noise, channels = problem.noise, x.shape[1]
        steps = (self.depth_step, 1.0, 1.0)[-len(problem.frame) :]
        penalty = self.penalty * self.weight * noise**2 * (0.01 / noise) ** 0.4
        regulariser = penalty * gradient_power(x, steps)
        threshold = channels**0.5 / self.penalty
        field = gradient(x, steps)
        fit = fit_for(problem)
        is_sparse = self.sparse_inpainting and not problem.has_scattered_holes
        for done in count():
            fill_steps = _FILL_STEPS if done else _FIRST_FILL_STEPS
            if is_sparse:
                fill_steps = _SPARSE_FILL_STEPS.get(done, 0)
            shrunk = self._shrink(field, threshold)
            right_side = gradient_adjoint(field.lerp(shrunk, 2), steps).mul_(penalty)
            former, x = x, fit(to_spectrum(right_side, len(steps)), regulariser, fill_steps, x)
            field.add_(gradient(x, steps).sub_(shrunk), alpha=self.relaxation)
            # The margin beyond the frame drifts long after the picture has settled.
            yield Iterate(
                x, error=None if problem.evidence is None else norm(problem.crop(x - former))
            )

    def _shrink(self, field: Tensor, threshold: float) -> Tensor:
        """The proximal map. The jump from one edge of the image round to the other is free."""
        squares, dims = field.square(), range(-len(field), 0)
        for dim in dims:
            squares[dim].select(dim, -1).zero_()
        magnitude = reduce(Tensor.add_, squares).sum(1, keepdim=True).sqrt_()
        lost = magnitude.clamp_min_(threshold + self.rounding).reciprocal_().mul_(threshold)
        shrunk = torch.addcmul(field, field, lost, value=-1)
        for dim in dims:
            shrunk[dim].select(dim, -1).copy_(field[dim].select(dim, -1))
        return shrunk
