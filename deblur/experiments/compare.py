"""Degrade a sharp image, restore it with several methods, and score them."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from deblur.diagnosis.noise.spectral import LEAST_NOISE
from deblur.diagnosis.operator_data import first_guess
from deblur.experiments.methods import is_plain, method_for
from deblur.experiments.procedure import (
    STARTS,
    Callback,
    Entry,
    Procedure,
    named_dtype,
    named_start,
)
from deblur.feasibility import kernels
from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.operators.blur import Blur
from deblur.feasibility.operators.fourier import plane_shape
from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.sets import Ball, WholeSpace
from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.vectors import noise_like
from deblur.files.results import Comparison, Scores
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.inversion import Inversion
from deblur.ground.errors import InputError, require_between, require_choice
from deblur.ground.options import BOUNDARIES
from deblur.priors.constrained import Constrained
from deblur.priors.method import Conditions, Method

PAPER_KERNEL = "gaussian:sigma=2,size=9"
PAPER_SOLVERS = ("alternated-inertial-cq", "qu-xiu", "inertial-tseng")
DEFAULT_SOLVERS = (*PAPER_SOLVERS, "tv")
WHY_TSENG_LEADS = (
    "inertial-tseng beats alternated-inertial-cq, unlike in the paper, which states no blur width "
    "or noise: here an inertia of 0.9 on every step outruns one of 0.33 on every other."
)
_ITERATIONS, _ITERATIONS_TO_A_TOLERANCE = 100, 1000


def degrade(sharp: Tensor, blur: LinearOperator, noise: float, seed: int) -> Tensor:
    """Blur, and add Gaussian noise that depends on the seed but not on the device."""
    blurred = blur(sharp)
    return blurred + noise * noise_like(blurred, seed)


def check_settings(noise: float, seed: int, boundary: str, start: object, radius: float) -> None:
    """Refuse values that make no experiment."""
    require_between("noise", noise, 0, allow_low=True)
    require_choice("boundary", boundary, (*BOUNDARIES, "valid"))
    require_between("seed", seed, 0, 2**63, allow_low=True)
    require_between("radius", radius, 0, allow_low=True)
    if not isinstance(start, Tensor):
        require_choice("start", str(start)[:40], ("observation", *STARTS))


def most_iterations(iterations: int | None, tolerance: float | None) -> int:
    """As given; or the paper's, but more if there is a tolerance to reach."""
    usual = _ITERATIONS if tolerance is None else _ITERATIONS_TO_A_TOLERANCE
    return usual if iterations is None else iterations


@torch.no_grad()
def compare(
    image: Tensor,
    solvers: Iterable[str] | Mapping[str, str | Solver] = DEFAULT_SOLVERS,
    *,
    kernel: kernels.KernelLike | LinearOperator = PAPER_KERNEL,
    noise: float = 0.01,
    iterations: int | None = None,
    tolerance: float | None = None,
    criterion: str | None = None,
    start: str | Tensor = "observation",
    radius: float = 1.0,
    dtype: str | torch.dtype | None = None,
    repeats: int | None = None,
    seed: int = 0,
    boundary: str = "circular",
    callback: Callback | None = None,
) -> Comparison:
    """Run Shehu and Gibali's Example 4.2: circular blur, Gaussian noise, start at the observation.

    Parameters
    ----------
    image
        The sharp ``(C, H, W)`` or ``(H, W)`` image, in [0, 1].
    solvers
        A name, several, or a mapping from labels to names and instances.
    kernel
        A kernel or any operator. If the observation is not a real image of the scene's shape, the
        solvers start from Aᵀb / AᵀA1, and `degraded_scores` score that.
    iterations
        The most: by default 100, or 1000 with a tolerance.
    tolerance, criterion
        Stop each method once its error is within the tolerance. The criteria are those of `solve`;
        the default is ``"step"``.
    start
        Of the papers' solvers: ``"observation"``, ``"zero"``, ``"ones"``, ``"random"`` or an image.
    radius
        Q's, in units of the noise's length, noise·√(number of values). At 0, Q is the observation.
    dtype
        ``"float32"`` or ``"float64"``; by default the image's.
    repeats
        Each step's time is the median of so many runs. By default five, but a method that has had
        two seconds is not run again.
    boundary
        ``"unknown"`` keeps only the valid part of the blur, and scores that part of the image.
    callback
        Called with a method's label and the iteration that it has reached.
    """
    if not (isinstance(image, Tensor) and image.ndim in (2, 3) and image.is_floating_point()):
        raise InputError("compare takes one (C, H, W) or (H, W) tensor of floats in [0, 1]")
    check_settings(noise, seed, boundary, start, radius)
    procedure = Procedure(most_iterations(iterations, tolerance), tolerance, criterion, repeats)
    image = image.detach().to(image.dtype if dtype is None else named_dtype(dtype))
    if not isinstance(kernel, LinearOperator):
        weights = kernels.normalised(kernel).to(image.dtype)
        blur = Blur(weights, plane_shape(image), "circular" if boundary == "circular" else "valid")
        case = _through_blur(image, blur.to(image.device), noise, seed)
    elif boundary == "circular":
        weights, case = None, _through_operator(image, kernel, noise, seed)
    else:
        raise InputError("an operator has its own boundary; leave that argument out")
    listed = [solvers] if isinstance(solvers, str) else solvers
    labelled = listed if isinstance(listed, Mapping) else {name: name for name in listed}
    methods = {label: method_for(solver, weights) for label, solver in labelled.items()}
    plain = [label for label, each in methods.items() if is_plain(each)]
    first, entries = _start(start, case, seed), {}
    length = radius * noise * math.sqrt(case.degraded.numel())
    ball = SplitFeasibility(case.operator, WholeSpace(), Ball(case.degraded, length))
    for label, method in methods.items():
        if label in plain and boundary == "circular":
            entries[label] = Entry(ball, method, first, case.sharp)
        else:
            entries[label] = _deconvolution(case, method, first, radius)
    solutions = procedure.run(entries, seed, callback)
    for label, (problem, *_) in entries.items():
        if isinstance(problem, Deconvolution):
            seen = problem.crop(solutions[label].x).reshape(case.sharp.shape)
            solutions[label] = replace(solutions[label], x=seen)
    truth = case.sharp.cpu()
    scores = {label: Scores.of(solution.x.cpu(), truth) for label, solution in solutions.items()}
    missed = [label for label, solution in solutions.items() if procedure.has_missed(solution)]
    before = Scores.of(case.guess.cpu(), truth)
    return Comparison(case.sharp, case.degraded, before, solutions, scores, plain, missed)


class _Case(NamedTuple):
    """`guess` is the observation, or what stands for it as an image."""

    sharp: Tensor
    operator: LinearOperator
    degraded: Tensor
    guess: Tensor
    for_priors: Callable[[], Deconvolution]


def _through_blur(sharp: Tensor, blur: Blur, noise: float, seed: int) -> _Case:
    degraded, circular = degrade(sharp, blur, noise, seed), blur.boundary == "circular"
    top, left = (0 if circular else (side - 1) // 2 for side in blur.kernel.shape)
    sharp = sharp[..., top:, left:][..., : degraded.shape[-2], : degraded.shape[-1]].contiguous()
    batch, level = degraded.reshape(1, -1, *plane_shape(sharp)), max(noise, LEAST_NOISE)
    problem = partial(Deconvolution.of, batch, blur.kernel, level, circular=circular)
    return _Case(sharp, blur, degraded, degraded, problem)


def _through_operator(sharp: Tensor, operator: LinearOperator, noise: float, seed: int) -> _Case:
    degraded = degrade(sharp, operator, noise, seed)
    guess = first_guess(operator, degraded)
    problem = partial(Inversion.of_operator, operator, degraded, max(noise, LEAST_NOISE), guess)
    is_image = degraded.shape == sharp.shape and not degraded.is_complex()
    return _Case(sharp, operator, degraded, degraded if is_image else guess, cache(problem))


def _start(start: str | Tensor, case: _Case, seed: int) -> Tensor:
    if isinstance(start, str):
        return case.guess if start == "observation" else named_start(start, case.sharp, seed)
    if start.shape != case.sharp.shape or start.is_complex():
        raise InputError(f"start must be a real image of shape {tuple(case.sharp.shape)}")
    return start.detach().to(case.sharp)


def _deconvolution(case: _Case, method: Solver, first: Tensor, radius: float) -> Entry:
    """A prior starts at the observation, and a paper's solver at `first`."""
    problem = case.for_priors()
    start, shape = problem.observation, problem.crop(problem.observation).shape
    if not isinstance(method, Method):  # A paper's solver alone, over the whole space.
        method = Constrained(method, None)
    if isinstance(method, Constrained):
        method = replace(method, radius=radius)
        start = start if first is case.guess else problem.extended(first.reshape(shape))
    method = method.fitted_to(Conditions(pixels=math.prod(shape[-2:])))
    return Entry(problem, method, start, case.sharp.reshape(shape), method.least_step(problem))
