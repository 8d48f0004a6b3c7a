"""Degrade a sharp image, restore it with several methods, and score them."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from deblur import kernels
from deblur.diagnosis.measured import first_guess
from deblur.diagnosis.noise.spectral import LEAST_NOISE
from deblur.errors import InputError, require_between, require_choice
from deblur.experiments.methods import method_for
from deblur.operators.base import LinearOperator
from deblur.operators.blur import Blur
from deblur.operators.fourier import plane_shape
from deblur.options import BOUNDARIES
from deblur.priors.constrained import Constrained
from deblur.problems.deconvolution import Deconvolution
from deblur.problems.inversion import Inversion
from deblur.problems.split import SplitFeasibility
from deblur.restoration.deconvolve import stopping_tolerance
from deblur.restoration.effort import with_effort
from deblur.results import Comparison, Scores
from deblur.sets import Ball, WholeSpace
from deblur.solvers.base import Solver
from deblur.solvers.loop import solve
from deblur.solvers.solution import Solution

PAPER_KERNEL = "gaussian:sigma=2,size=9"
PAPER_SOLVERS = ("alternated-inertial-cq", "qu-xiu", "inertial-tseng")
DEFAULT_SOLVERS = (*PAPER_SOLVERS, "tv")


def degrade(sharp: Tensor, blur: LinearOperator, noise: float, seed: int) -> Tensor:
    """Blur, and add Gaussian noise that depends on the seed but not on the device."""
    blurred = blur(sharp)
    generator = torch.Generator("cpu").manual_seed(seed)
    return blurred + noise * torch.randn(blurred.shape, generator=generator, device="cpu").to(
        blurred
    )


def check_settings(noise: float, iterations: int, seed: int, boundary: str) -> None:
    """Refuse numbers that make no experiment."""
    require_between("noise", noise, 0, allow_low=True)
    require_between("iterations", iterations, 1, allow_low=True)
    require_choice("boundary", boundary, (*BOUNDARIES, "valid"))
    require_between("seed", seed, 0, 2**63, allow_low=True)


@torch.no_grad()
def compare(
    image: Tensor,
    solvers: Iterable[str] | Mapping[str, str | Solver] = DEFAULT_SOLVERS,
    *,
    kernel: kernels.KernelLike | LinearOperator = PAPER_KERNEL,
    noise: float = 0.01,
    iterations: int = 100,
    seed: int = 0,
    boundary: str = "circular",
    callback: Callable[[str, int], object] | None = None,
) -> Comparison:
    """Run Shehu and Gibali's Example 4.2: circular blur, Gaussian noise, start at the observation.

    Parameters
    ----------
    image
        The sharp ``(C, H, W)`` or ``(H, W)`` image, in [0, 1].
    solvers
        A name, several, or a mapping from labels to names and instances.
    kernel
        Or any operator. Its solvers start from Aᵀb / AᵀA1, which `degraded_scores` are then of,
        unless the observation is an image of the scene's shape.
    boundary
        ``"unknown"`` keeps only the valid part of the blur, and scores that part of the image.
    callback
        Called with a method's label and the iteration that it has reached.

    If a solver cannot use the Fourier basis, none does, so that their times compare.
    """
    if not (isinstance(image, Tensor) and image.ndim in (2, 3) and image.is_floating_point()):
        raise InputError("compare takes one (C, H, W) or (H, W) tensor of floats in [0, 1]")
    check_settings(noise, iterations, seed, boundary)
    image, weights = image.detach(), None
    if not isinstance(kernel, LinearOperator):
        weights = kernels.normalised(kernel).to(image.dtype).to(image.device)
    elif boundary != "circular":
        raise InputError("an operator has its own boundary; leave that argument out")
    listed = [solvers] if isinstance(solvers, str) else solvers
    labelled = listed if isinstance(listed, Mapping) else {name: name for name in listed}
    methods = {label: method_for(solver, weights) for label, solver in labelled.items()}
    if isinstance(kernel, LinearOperator):
        case = _through_operator(image, kernel, noise, seed)
    else:
        assert weights is not None
        papers = [each for each in methods.values() if each.problem_type is not Deconvolution]
        kind = Blur
        blur = kind(weights, plane_shape(image), "circular" if boundary == "circular" else "valid")
        case = _through_blur(image, blur, noise, seed)
    if case.ball is not None:  # The first method would otherwise be timed with torch's start-up.
        solve(case.ball, start=case.start, reference=case.sharp, max_iterations=3)
    solutions: dict[str, Solution] = {}
    for label, method in methods.items():
        run: Callable[..., Solution] = partial(
            solve,
            max_iterations=iterations,
            callback=callback and (lambda step, label=label: callback(label, step.iteration)),  # type: ignore[misc]
        )
        if method.problem_type is Deconvolution or case.ball is None:
            solutions[label] = _deconvolved(run, case.for_priors(), method, case.sharp)
        else:
            solutions[label] = run(
                case.ball, method, start=case.start, reference=case.sharp, tolerance=0
            )
    scores = {label: Scores.of(solution.x, case.sharp) for label, solution in solutions.items()}
    return Comparison(
        case.sharp, case.degraded, Scores.of(case.start, case.sharp), solutions, scores
    )


class _BlurInPixels(Blur):
    """`solve` takes only a plain `Blur` into the Fourier basis."""


class _Case(NamedTuple):
    """The papers' own problem, the `ball`, is None if the boundary is unknown."""

    sharp: Tensor
    degraded: Tensor
    start: Tensor
    ball: SplitFeasibility | None
    for_priors: Callable[[], Deconvolution]


def _ball(operator: LinearOperator, degraded: Tensor, noise: float) -> SplitFeasibility:
    radius = noise * math.sqrt(degraded.numel())
    return SplitFeasibility(operator, WholeSpace(), Ball(degraded, radius))


def _through_blur(sharp: Tensor, blur: Blur, noise: float, seed: int) -> _Case:
    degraded, circular = degrade(sharp, blur, noise, seed), blur.boundary == "circular"
    top, left = (0 if circular else (side - 1) // 2 for side in blur.kernel.shape)
    sharp = sharp[..., top:, left:][..., : degraded.shape[-2], : degraded.shape[-1]].contiguous()
    batch, level = degraded.reshape(1, -1, *plane_shape(sharp)), max(noise, LEAST_NOISE)
    problem = partial(Deconvolution.of, batch, blur.kernel, level, circular=circular)
    return _Case(
        sharp, degraded, degraded, _ball(blur, degraded, noise) if circular else None, problem
    )


def _through_operator(sharp: Tensor, operator: LinearOperator, noise: float, seed: int) -> _Case:
    degraded = degrade(sharp, operator, noise, seed)
    guess = first_guess(operator, degraded)
    problem = partial(Inversion.of_operator, operator, degraded, max(noise, LEAST_NOISE), guess)
    start = degraded if degraded.shape == sharp.shape else guess
    return _Case(sharp, degraded, start, _ball(operator, degraded, noise), cache(problem))


def _deconvolved(
    run: Callable[..., Solution], problem: Deconvolution, method: Solver, sharp: Tensor
) -> Solution:
    if method.problem_type is not Deconvolution:  # A paper's solver alone, over the whole space.
        method = Constrained(method, None)
    start, method = problem.observation, with_effort(method, "normal", math.prod(sharp.shape[-2:]))
    solution = run(
        problem,
        method,
        start=start,
        reference=sharp.reshape(problem.crop(start).shape),
        tolerance=stopping_tolerance(method, problem),
        feasibility=math.inf,
    )
    return replace(solution, x=problem.crop(solution.x).reshape(sharp.shape))
