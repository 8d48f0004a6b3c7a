"""A paper's solver with a prior as its set C, which makes it a way to deconvolve."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Self

from torch import Tensor

from deblur.feasibility.operators.base import LinearOperator, power_iteration
from deblur.feasibility.operators.filters import Bounded, Filter
from deblur.feasibility.operators.fourier import apply_filter
from deblur.feasibility.operators.sampling import Identity, Mask
from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.sets import Ball, Box, ConvexSet, WholeSpace
from deblur.feasibility.solvers.base import Iterate, Solver
from deblur.feasibility.solvers.posing import posed_for
from deblur.feasibility.vectors import distance, norm
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.inversion import Inversion, nearest_circulant
from deblur.ground.errors import require_choice
from deblur.priors.learned import SHORT_START, LearnedPrior, with_initial_estimate
from deblur.priors.method import Bounds, Conditions, Method
from deblur.priors.plug_and_play import PlugAndPlay
from deblur.priors.sets import Denoised, TotalVariationBall, total_variation
from deblur.priors.total_variation import LOOSER, TotalVariation

SETS = ("box", "tv", "learned")
_INITIAL_ITERATIONS = 12
_USUAL_NOISE, _USUAL_BANDWIDTH = 0.01, 0.1
# Each law is a value at the usual noise and bandwidth, and the power of each that it grows by.
# A higher level leaves less noise and less texture. The less of the scene is passed, the higher.
_LEVEL = 0.0163, 0.2, -0.33
# A smaller ε takes fewer steps, but lets more noise in at each. The denoiser's is about
# (noise / level)² / 12, so that what a step lets in is what it is told to remove.
_DAMPING = {"tv": (0.045, 1.5, 0.8), "learned": (0.024, 1.65, 0.86)}
# Where the blur's power is under this share of ε, b is noise that no image explains, on which a
# Polyak step f / ‖∇f‖² overshoots. More steadies such steps, and costs every method some detail.
_STOPBAND = {"tv": 0.05, "learned": 0.025}
_RADIUS = 0.6  # Of Q, over the rough estimate's misfit. More settles sooner, at a softer image.
_ACCURACY = 0.4  # Of each projection onto the ball, which the next one improves on.
# Each pass of the denoiser jolts the iterate, so its steps never shrink. It has settled once four
# steps together move it by this share of the level. Going on adds a little sharpness, slowly.
_WINDOW, _SETTLED = 4, 0.32
_FEWEST_STEPS, _MOST_STEPS = 16, 40


class _DenoisedOnce(Denoised):
    """A relaxed method projects twice at nearly one point, and the second pass would add little."""

    def relax(self, at: Tensor) -> ConvexSet:
        return _SameCorrection(self)


class _SameCorrection(ConvexSet):
    """z + P(z₀) − z₀, for a z nearer to the last z₀ than that was moved. Fixed points are kept."""

    def __init__(self, exact: ConvexSet) -> None:
        self.exact = exact
        self._last: tuple[Tensor, Tensor] | None = None

    def project(self, x: Tensor) -> Tensor:
        if self._last is None or distance(x, self._last[0]) > norm(self._last[1]):
            self._last = x, self.exact.project(x) - x
        return x + self._last[1]


@dataclass(frozen=True)
class Constrained(Method):
    """Run `solver` unchanged, with C one of `SETS`, or with None the whole space.

    The problem depends on the set alone, never on the solver. With a prior as C, the residual is
    measured in the metric (AAᵀ + ε)⁻¹, in which a step restores alike every frequency that the blur
    has left, and it is C that keeps the noise out. Otherwise Q is the ball of noise, times
    `radius`. `bounds` are those of the box, `denoising` has the denoiser of the learned set, and
    `tolerance` and `sparse_inpainting` are as for `TotalVariation`.
    """

    solver: Solver
    prior: str | None
    bounds: Bounds = (0.0, 1.0)
    denoising: LearnedPrior | PlugAndPlay = field(default_factory=LearnedPrior, repr=False)
    tolerance: float = 0.03
    sparse_inpainting: bool = False
    radius: float = 1.0

    def __post_init__(self) -> None:
        if self.prior is not None:
            require_choice("set", self.prior, SETS)

    def fitted_to(self, conditions: Conditions) -> Self:
        denoising, effort = self.denoising, conditions.effort
        if isinstance(denoising, LearnedPrior):
            denoising = denoising.at_precision(effort, conditions.pixels * _FEWEST_STEPS)
        method = replace(self, bounds=conditions.bounds, denoising=denoising)
        if not conditions.takes_shortcuts:
            return method
        return replace(method, sparse_inpainting=True, tolerance=self.tolerance * LOOSER[effort])

    def least_step(self, problem: Deconvolution) -> float:
        return TotalVariation(tolerance=self.tolerance).least_step(problem) * (self.prior == "tv")

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Iterate]:
        has_metric = self.prior in _DAMPING
        if problem.curve is not None or (has_metric and problem.evidence is not None):
            problem, rough = with_initial_estimate(
                problem, _INITIAL_ITERATIONS, SHORT_START * self.sparse_inpainting
            )
            if problem.curve is not None:  # The solvers know linear operators only.
                problem = replace(
                    problem,
                    observation=problem.observation - problem.nonlinear_term(rough),
                    curve=None,
                )
        if self.prior in _DAMPING:
            feasibility = self._with_prior(problem, self.prior)
        else:
            plausible = Box(*self.bounds) if self.prior else WholeSpace()
            feasibility = noise_ball(problem, plausible, self.radius)
        recent = deque([problem.crop(x)], _WINDOW if self.prior == "learned" else 1)
        for n, result in enumerate(self.solver.iterate(posed_for(feasibility, self.solver), x), 1):
            step = result if isinstance(result, Iterate) else Iterate(result)
            seen = problem.crop(step.x)
            yield Iterate(step.x, error=distance(seen, recent[-1]), step_size=step.step_size)
            if isinstance(feasibility.C, Denoised) and n >= _FEWEST_STEPS:
                drift = distance(seen, recent[0]) / math.sqrt(seen.numel())
                if n >= _MOST_STEPS or drift < _SETTLED * feasibility.C.level:
                    return
            recent.append(seen)

    def _with_prior(self, problem: Deconvolution, prior: str) -> SplitFeasibility:
        """A rough estimate fills b's stopband, and sets the radii."""
        iterates = TotalVariation().iterate(replace(problem, evidence=None), problem.observation)
        rough = deque(islice(iterates, _INITIAL_ITERATIONS), 1)[0].x
        damping = _power_law(_DAMPING[prior], problem)
        blur, observed, passband = _in_metric(problem, damping, _STOPBAND[prior])
        blurred = blur(rough)
        misfit = passband(observed - blurred)
        target = Ball(blurred + misfit, _RADIUS * norm(misfit))
        if prior == "tv":
            ball = TotalVariationBall(total_variation(rough), _ACCURACY)
            return SplitFeasibility(blur, ball, target)
        given = self.denoising
        denoiser = given.denoiser() if isinstance(given, LearnedPrior) else given.checked_denoiser
        return SplitFeasibility(blur, _DenoisedOnce(_power_law(_LEVEL, problem), denoiser), target)


def _in_metric(
    problem: Deconvolution, damping: float, stopband: float
) -> tuple[LinearOperator, Tensor, LinearOperator]:
    """The blur and the observation, each times the metric's square root; and the passband's filter.

    ‖A‖ is then at most 1, as a plain blur's is. An operator's AAᵀ is the circulant nearest to it;
    data that are no image get no metric.
    """

    def passband(power: Tensor, dims: int) -> Filter:
        return Filter(power.square() / (power.square() + (stopband * damping) ** 2), dims)

    if not isinstance(problem, Inversion):
        dims, power = len(problem.frame), problem.transfer_power
        root = (power + damping).rsqrt()
        observed = apply_filter(problem.observation, root, dims)
        return Filter(root * problem.transfer, dims), observed, passband(power, dims)
    operator, data = problem.operator, problem.data
    metric: LinearOperator = Identity()
    passed = metric
    if data.ndim >= 2 and not data.is_complex():
        response = nearest_circulant(lambda y: operator(operator.adjoint(y)), data)
        metric, passed = Filter((response + damping).rsqrt(), 2), passband(response, 2)
    weighted = metric @ operator
    scale = 1 / (float(power_iteration(weighted, problem.observation, rough=True)) or 1)
    return Bounded(scale * weighted, 1.0), scale * metric(data), passed


def noise_ball(problem: Deconvolution, plausible: ConvexSet, radius: float = 1) -> SplitFeasibility:
    """The papers' model: any scene whose blur lies within the noise of what was recorded."""
    if isinstance(problem, Inversion):
        ball = Ball(problem.data, radius * problem.noise_radius)
        return SplitFeasibility(problem.operator, plausible, ball)
    blur, observed = Filter(problem.transfer, len(problem.frame)), problem.observation
    noise = radius * float(problem.noise)
    if problem.evidence is None:
        return SplitFeasibility(blur, plausible, Ball(observed, noise * observed.numel() ** 0.5))
    known = problem.evidence.weight.expand_as(observed)
    ball = Ball(known * observed, noise * math.sqrt(known.sum()))
    return SplitFeasibility(Bounded(Mask(known) @ blur, blur.norm()), plausible, ball)


def _power_law(law: tuple[float, float, float], problem: Deconvolution) -> float:
    usual, by_noise, by_bandwidth = law
    noise, bandwidth = problem.noise / _USUAL_NOISE, problem.error.bandwidth / _USUAL_BANDWIDTH
    return float(usual * noise**by_noise * bandwidth**by_bandwidth)
