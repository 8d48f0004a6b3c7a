"""Total variation by ADMM."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from deblur.operators.gradient import gradient, gradient_adjoint, gradient_power
from deblur.problems.deconvolution import Deconvolution
from deblur.solvers.base import Iterate, Solver
from deblur.vectors import norm

_FIRST_FILL_STEPS, _FILL_STEPS = 6, 2


@dataclass(frozen=True, kw_only=True)
class TotalVariation(Solver):
    """Minimise ½‖Ax − b‖² + λ Σ|∇x| for images of about unit range.

    One gradient magnitude spans the channels, so that their edges stay together.

    Attributes
    ----------
    weight
        λ over the noise variance, at a noise of 0.01. The best λ grows as the noise to the 5/3.
    penalty
        ADMM's penalty over λ.
    relaxation
        Over-relaxation, between 1 and 2.
    """

    problem_type = Deconvolution
    weight: float = 7.5
    penalty: float = 15.0
    relaxation: float = 1.7

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Iterate]:
        noise, channels = problem.noise, x.shape[-3]
        penalty = self.penalty * self.weight * noise**2 * (0.01 / noise) ** (1 / 3)
        stiffness = penalty * gradient_power(x)
        threshold = channels**0.5 / self.penalty
        # The split gradient plus its scaled multiplier, which is all the state that ADMM needs.
        field = gradient(x)
        blurred, fill_steps = problem.observation, _FIRST_FILL_STEPS
        while True:
            magnitude = field.square().sum((0, -3), keepdim=True).sqrt_()
            kept = 1 - threshold / magnitude.clamp_min_(threshold)
            pull = torch.fft.rfft2(gradient_adjoint(field * ((2 * kept - 1) * penalty)))
            former = x
            x, blurred = problem.fit(blurred, pull, stiffness, fill_steps)
            field.mul_(1 - self.relaxation * kept).add_(gradient(x), alpha=self.relaxation)
            fill_steps = _FILL_STEPS
            # The margin beyond the frame drifts long after the picture has settled.
            yield Iterate(
                x, error=None if problem.floor is None else norm(problem.crop(x - former))
            )
