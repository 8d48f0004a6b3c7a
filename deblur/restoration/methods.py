"""Deconvolve one tile of about unit range, with a prior or with one of the papers' solvers."""

import math
from collections.abc import Callable

from torch import Tensor

from deblur.errors import InputError, require_choice
from deblur.operators.base import LinearOperator
from deblur.operators.blur import Blur
from deblur.priors.denoiser import Denoiser, PlugAndPlay
from deblur.priors.learned import LearnedPrior
from deblur.priors.positive import Positive
from deblur.priors.total_variation import TotalVariation
from deblur.problems.deconvolution import Deconvolution
from deblur.problems.evidence import Evidence
from deblur.problems.noise import Noise
from deblur.problems.split import SplitFeasibility
from deblur.sets import Ball, WholeSpace
from deblur.solvers.base import Solver
from deblur.solvers.loop import solve
from deblur.solvers.solution import Solution, StopReason
from deblur.tone import Curve

PRIORS: dict[str, Callable[[], Solver]] = {"learned": LearnedPrior, "tv": TotalVariation}
NAMED_PRIORS = PRIORS | {"positive": Positive}
Prior = str | Solver | Denoiser

_MAX_ITERATIONS = 100
# An iteration that moves the pixels by less than this share of the noise is the last.
_SETTLED = 0.12


def as_prior(prior: Prior) -> Solver:
    """The solver that applies a prior given by name, by its weights or as a denoiser."""
    if isinstance(prior, str):
        return NAMED_PRIORS[require_choice("prior", prior, NAMED_PRIORS)]()
    if isinstance(prior, Solver):
        return prior
    if not callable(prior):
        raise InputError(
            f"a prior is one of {', '.join(NAMED_PRIORS)}, or a function (image, noise)"
        )
    return PlugAndPlay(denoiser=prior)


def default_prior(volumes: bool) -> str:
    """The learned prior knows pictures only."""
    return "positive" if volumes else "learned"


def settled_step(method: Solver, noise: float, values: int) -> float:
    """The step length at which a prior stops; those with a fixed schedule run to its end."""
    return _SETTLED * noise * math.sqrt(values) if isinstance(method, TotalVariation) else 0.0


def noise_ball(blur: Blur, image: Tensor, noise: float) -> SplitFeasibility:
    """The papers' model: any scene whose blur lies within the noise of `image`."""
    return SplitFeasibility(blur, WholeSpace(), Ball(image, noise * math.sqrt(image.numel())))


def deconvolve(
    image: Tensor,
    kernel: Tensor,
    noise: Noise,
    method: Solver,
    *,
    circular: bool,
    evidence: Evidence | None = None,
    curve: Curve | None = None,
) -> Tensor:
    """The scene behind a ``(C, H, W)`` image or a ``(C, Z, H, W)`` volume."""
    problem = Deconvolution.of(
        image[None], kernel, noise, circular=circular, evidence=evidence, curve=curve
    )
    if method.problem_type is not Deconvolution:
        return find_feasible(problem, kernel, method)
    start = problem.observation
    tolerance = settled_step(method, float(problem.noise), start.numel())
    solution = solve(
        problem,
        method,
        start=start,
        tolerance=tolerance,
        feasibility=math.inf,
        max_iterations=_MAX_ITERATIONS,
    )
    return problem.crop(answer_of(solution))[0]


def find_feasible(problem: Deconvolution, kernel: Tensor, solver: Solver) -> Tensor:
    """The papers' methods know one operator and one ball, so the evidence joins the operator."""
    image, noise, curve = problem.observation, float(problem.noise), problem.curve
    if curve is not None:
        noise *= float((curve.slope(image) * curve.span).square().mean().sqrt())
        image = curve.to_light(image)
    blur = Blur(kernel, image.shape[2:])
    if problem.evidence is None:
        feasibility = noise_ball(blur, image, noise)
    else:
        known = problem.evidence.weight.expand_as(image)
        seen = _Masked(blur, known)
        ball = Ball(known * image, noise * math.sqrt(known.sum()))
        feasibility = SplitFeasibility(seen, WholeSpace(), ball)
    scene = answer_of(solve(feasibility, solver, start=image, max_iterations=_MAX_ITERATIONS))
    return problem.crop(scene if curve is None else curve.from_light(scene))[0]


class _Masked(LinearOperator):
    def __init__(self, blur: Blur, known: Tensor) -> None:
        super().__init__()
        self.blur, self.known = blur, known

    def forward(self, x: Tensor) -> Tensor:
        return self.known * self.blur.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.blur.adjoint(self.known * y)

    def norm(self, like: Tensor | None = None) -> float:
        return self.blur.norm(like)


def answer_of(solution: Solution) -> Tensor:
    """Its last iterate, unless it diverged."""
    if solution.stop_reason is StopReason.DIVERGED:
        raise InputError("the restoration diverged; check the kernel, or use another method")
    return solution.x
