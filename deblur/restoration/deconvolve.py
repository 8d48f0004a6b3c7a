"""Run any method on one `Deconvolution`, until it has settled."""

import math
from dataclasses import replace

from torch import Tensor

from deblur.errors import InputError
from deblur.operators.blur import Blur
from deblur.priors.constrained import Constrained, noise_ball
from deblur.priors.positive.richardson_lucy import RichardsonLucy, flat_start
from deblur.priors.total_variation import TotalVariation
from deblur.problems.deconvolution import Deconvolution
from deblur.sets import WholeSpace
from deblur.solvers.base import Solver
from deblur.solvers.loop import solve
from deblur.solvers.solution import Solution, StopReason

_MAX_ITERATIONS = 100


def solved_canvas(problem: Deconvolution, kernel: Tensor, method: Solver) -> Tensor:
    """The scene with its margin, for a problem of one image that was made with `kernel`."""
    if method.problem_type is not Deconvolution:
        return _find_feasible(problem, kernel, method)
    return settled(problem, method)


def settled(problem: Deconvolution, method: Solver) -> Tensor:
    """The canvas that a prior ends with."""
    start, limit = problem.observation, _MAX_ITERATIONS
    if isinstance(method, RichardsonLucy):
        start, limit = flat_start(problem), method.iterations
    solution = solve(
        problem,
        method,
        start=start,
        tolerance=stopping_tolerance(method, problem),
        feasibility=math.inf,
        max_iterations=limit,
    )
    return _answer_of(solution)


def stopping_tolerance(method: Solver, problem: Deconvolution) -> float:
    """The step length at which a prior stops; those with a fixed schedule run to its end."""
    has_tolerance = isinstance(method, TotalVariation) or (
        isinstance(method, Constrained) and method.prior == "tv"
    )
    share: float = method.tolerance if has_tolerance else 0  # type: ignore[attr-defined]
    return share * float(problem.noise) * math.sqrt(problem.observation.numel())


def _find_feasible(problem: Deconvolution, kernel: Tensor, solver: Solver) -> Tensor:
    """The papers' methods know one operator and one ball, so the evidence joins the operator."""
    curve, level = problem.curve, problem.noise
    if curve is not None:
        level = level * (curve.slope(problem.observation) * curve.span).square().mean().sqrt()
        light, error = curve.to_light(problem.observation), replace(problem.error, level=level)
        problem = replace(problem, observation=light, error=error, curve=None)
    feasibility = noise_ball(problem, WholeSpace())
    if problem.evidence is None:  # `solve` knows a faster basis for this operator.
        feasibility = replace(feasibility, A=Blur(kernel, problem.observation.shape[2:]))
    solution = solve(feasibility, solver, start=problem.observation, max_iterations=_MAX_ITERATIONS)
    scene = _answer_of(solution)
    return scene if curve is None else curve.from_light(scene)


def _answer_of(solution: Solution) -> Tensor:
    if solution.stop_reason is StopReason.DIVERGED:
        raise InputError("the restoration diverged; check the kernel, or use another method")
    return solution.x
