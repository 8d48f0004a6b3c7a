"""A paper's solver with a prior as its set C, which makes it a way to deconvolve."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

from torch import Tensor

from deblur.errors import require_choice
from deblur.operators.filters import Filter, Masked
from deblur.operators.fourier import apply_filter
from deblur.priors.learned import LearnedPrior, with_rough_scene
from deblur.priors.sets import Denoised, TotalVariationBall, total_variation
from deblur.priors.total_variation import TotalVariation
from deblur.problems.deconvolution import Deconvolution
from deblur.problems.split import SplitFeasibility
from deblur.sets import Ball, Box, ConvexSet, Point, WholeSpace
from deblur.solvers.base import Iterate, Solver
from deblur.solvers.loop import posed_for
from deblur.vectors import norm

SETS = ("box", "tv", "learned")
_ROUGH_ITERATIONS, _USUAL_NOISE = 12, 0.01
# At the usual noise: the denoiser's level, and each set's ε. Each grows as a power of the noise.
_LEVEL, _DAMPING = (0.02, 0.3), {"tv": (0.045, 1.5), "learned": (0.03, 2.15)}
_USUAL_BANDWIDTH = 0.1  # A blur that passes more of the scene passes more noise, and needs more ε.
_ACCURACY = 0.4  # Of each projection onto the ball, which the next one improves on.
_LEARNED_STEPS = 14  # Each pose of the denoiser moves the iterate, so its steps never settle.


@dataclass(frozen=True)
class Joined(Solver):
    """Run `solver` unchanged, with C one of `SETS`, or with None the whole space.

    With a prior as C, the residual is measured in the metric (AAᵀ + ε)⁻¹, in which one unit step
    restores every frequency that the blur has left. Q is then the observation alone: it is C that
    keeps the noise out. `bounds` are those of the box.
    """

    problem_type = Deconvolution
    solver: Solver
    prior: str | None
    bounds: tuple[float | Tensor, float | Tensor] = (0.0, 1.0)
    learned: LearnedPrior = field(default_factory=LearnedPrior, repr=False)

    def __post_init__(self) -> None:
        if self.prior is not None:
            require_choice("set", self.prior, SETS)

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Iterate]:
        if problem.curve is not None or (self.prior in _DAMPING and problem.evidence is not None):
            problem, rough = with_rough_scene(problem, _ROUGH_ITERATIONS)
            if problem.curve is not None:  # The solvers know linear operators only.
                problem = replace(
                    problem, observation=problem.observation - problem.bend(rough), curve=None
                )
        if self.prior in _DAMPING:
            feasibility = self._preconditioned(problem, self.prior)
        else:
            feasibility = noise_ball(problem, Box(*self.bounds) if self.prior else WholeSpace())
        results = self.solver.iterate(posed_for(feasibility, self.solver), x)
        for result in islice(results, _LEARNED_STEPS if self.prior == "learned" else None):
            step = result if isinstance(result, Iterate) else Iterate(result)
            former, x = x, step.x
            yield Iterate(x, error=norm(problem.crop(x - former)), step_size=step.step_size)

    def _preconditioned(self, problem: Deconvolution, prior: str) -> SplitFeasibility:
        observed, dims, noise = problem.observation, len(problem.frame), float(problem.noise)
        damping = (
            _grown(_DAMPING[prior], noise) * (problem.error.bandwidth / _USUAL_BANDWIDTH) ** 0.8
        )
        metric = (problem.transfer_power + damping).rsqrt()
        plausible: ConvexSet
        if prior == "tv":
            iterates = islice(
                TotalVariation().iterate(replace(problem, evidence=None), observed),
                _ROUGH_ITERATIONS,
            )
            variation = total_variation(deque(iterates, 1)[0].x)
            plausible = TotalVariationBall(variation, _ACCURACY)
        else:
            plausible = Denoised(_grown(_LEVEL, noise), self.learned.denoiser())
        target = Point(apply_filter(observed, metric, dims))
        return SplitFeasibility(Filter(metric * problem.transfer, dims), plausible, target)


def noise_ball(problem: Deconvolution, plausible: ConvexSet) -> SplitFeasibility:
    """The papers' model: any scene whose blur lies within the noise of what was recorded."""
    blur, observed = Filter(problem.transfer, len(problem.frame)), problem.observation
    if problem.evidence is None:
        return SplitFeasibility(
            blur, plausible, Ball(observed, float(problem.noise) * observed.numel() ** 0.5)
        )
    known = problem.evidence.weight.expand_as(observed)
    ball = Ball(known * observed, float(problem.noise) * math.sqrt(known.sum()))
    return SplitFeasibility(Masked(blur, known), plausible, ball)


def _grown(law: tuple[float, float], noise: float) -> float:
    return float(law[0] * (noise / _USUAL_NOISE) ** law[1])
