"""Deconvolve one tile of about unit range, with a prior or with one of the papers' solvers."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from deblur.errors import InputError, require_choice
from deblur.operators.blur import Blur
from deblur.operators.fourier import plane_shape
from deblur.priors.denoiser import Denoiser, PlugAndPlay
from deblur.priors.learned import LearnedPrior
from deblur.priors.total_variation import TotalVariation
from deblur.problems.deconvolution import Deconvolution
from deblur.problems.split import SplitFeasibility
from deblur.sets import Ball, WholeSpace
from deblur.solvers.base import Solver
from deblur.solvers.loop import solve
from deblur.solvers.solution import Solution, StopReason

PRIORS: dict[str, Callable[[], Solver]] = {"learned": LearnedPrior, "tv": TotalVariation}
Prior = str | Solver | Denoiser

_MAX_ITERATIONS = 100
# An iteration that moves the pixels by less than this share of the noise is the last.
_SETTLED = 0.12


def as_prior(prior: Prior) -> Solver:
    """The solver that applies a prior given by name, by its weights or as a denoiser."""
    if isinstance(prior, str):
        return PRIORS[require_choice("prior", prior, PRIORS)]()
    if isinstance(prior, Solver):
        return prior
    if not callable(prior):
        raise InputError(f"a prior is one of {', '.join(PRIORS)}, or a function (image, noise)")
    return PlugAndPlay(denoiser=prior)


def settled_step(method: Solver, noise: float, values: int) -> float:
    """The step length at which a prior stops; those with a fixed schedule run to its end."""
    return _SETTLED * noise * math.sqrt(values) if isinstance(method, TotalVariation) else 0.0


def noise_ball(blur: Blur, image: Tensor, noise: float) -> SplitFeasibility:
    """The papers' model: any scene whose blur lies within the noise of `image`."""
    return SplitFeasibility(blur, WholeSpace(), Ball(image, noise * math.sqrt(image.numel())))


def deconvolve(
    image: Tensor,
    kernel: Tensor,
    noise: float,
    method: Solver,
    *,
    circular: bool,
    clipped: Tensor | None = None,
) -> Tensor:
    """The scene behind a ``(C, H, W)`` image."""
    if method.problem_type is not Deconvolution:
        return _find_feasible(image, kernel, noise, method, circular)
    problem = Deconvolution.of(image[None], kernel, noise, circular=circular, clipped=clipped)
    start = problem.observation
    tolerance = settled_step(method, noise, start.numel())
    solution = solve(
        problem,
        method,
        start=start,
        tolerance=tolerance,
        feasibility=math.inf,
        max_iterations=_MAX_ITERATIONS,
    )
    return problem.crop(_answer(solution))[0]


def _find_feasible(
    image: Tensor, kernel: Tensor, noise: float, solver: Solver, circular: bool
) -> Tensor:
    """Beyond an unknown boundary, the scene is larger by the kernel and the blur is valid."""
    rows, columns = (1, 1) if circular else plane_shape(kernel)
    top, left = (rows - 1) // 2, (columns - 1) // 2
    start = pad(image, (left, columns // 2, top, rows // 2), mode="replicate")
    blur = Blur(kernel, plane_shape(start), "circular" if circular else "valid")
    problem = noise_ball(blur, image, noise)
    scene = _answer(solve(problem, solver, start=start, max_iterations=_MAX_ITERATIONS))
    return scene[:, top : top + image.shape[1], left : left + image.shape[2]]


def _answer(solution: Solution) -> torch.Tensor:
    if solution.stop_reason is StopReason.DIVERGED:
        raise InputError("the restoration diverged; check the kernel, or use another method")
    return solution.x
