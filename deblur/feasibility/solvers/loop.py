"""The one loop: stopping, timing, history and callbacks for every solver."""

import math
import time
from collections.abc import Callable
from itertools import islice
from typing import Literal, overload

import torch
from torch import Tensor

from deblur.feasibility import vectors
from deblur.feasibility.operators.base import CALLS
from deblur.feasibility.problems.basis import Coordinates
from deblur.feasibility.problems.framed import FramedProblem
from deblur.feasibility.problems.split import SplitEquality
from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.batches import separable
from deblur.feasibility.solvers.measuring import Meter, distances_of, numbers_of
from deblur.feasibility.solvers.posing import Problem, coordinates_for, pose
from deblur.feasibility.solvers.registry import as_solver
from deblur.feasibility.solvers.solution import Progress, Solution, Solutions
from deblur.feasibility.solvers.stopping import Rule, Run
from deblur.ground.errors import InputError

# On a device the solver runs ahead of the stopping test. That costs the memory of its iterates,
# and the steps beyond the stop.
_FEWEST_AHEAD, _MOST_AHEAD = 8, 25
_BYTES_AHEAD = 2**28

Callback = Callable[[Progress], object]


@overload
def solve(
    problem: Problem,
    solver: str | Solver = ...,
    *,
    start: Tensor,
    tolerance: float = ...,
    max_iterations: int = ...,
    criterion: str | None = ...,
    feasibility: float | None = ...,
    reference: Tensor | None = ...,
    distances: bool = ...,
    callback: Callback | None = ...,
    differentiable: bool = ...,
    batched: Literal[False] = ...,
) -> Solution: ...


@overload
def solve(
    problem: Problem,
    solver: str | Solver = ...,
    *,
    start: Tensor,
    tolerance: float = ...,
    max_iterations: int = ...,
    criterion: str | None = ...,
    feasibility: float | None = ...,
    reference: Tensor | None = ...,
    distances: bool = ...,
    callback: Callback | None = ...,
    differentiable: bool = ...,
    batched: Literal[True],
) -> Solutions: ...


def solve(
    problem: Problem,
    solver: str | Solver = "alternated-inertial-cq",
    *,
    start: Tensor,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    criterion: str | None = None,
    feasibility: float | None = None,
    reference: Tensor | None = None,
    distances: bool = False,
    callback: Callback | None = None,
    differentiable: bool = False,
    batched: bool = False,
) -> Solution | Solutions:
    """Run `solver` on `problem` until it settles, diverges or runs out of iterations.

    Parameters
    ----------
    solver
        A name from `SOLVERS`, or an instance for other parameters.
    start
        The first iterate; it sets the dtype, which may be complex, and the device.
    tolerance
        Stop at a point from which the next step would be no longer than this. A feasible point at
        which only rounding still moves the iterates is the last, whatever the tolerance.
    criterion
        Stop instead at the first iterate whose error, the same for every solver, is within the
        tolerance: ``"step"`` ‖xₙ − xₙ₋₁‖, ``"relative-step"``, ``"objective"``, ``"distance"``
        (the larger), or against the reference the relative ``"error"`` or the ``"mse"``.
    feasibility
        The largest distance to C or Q at which such a point counts as converged rather than
        stalled. By default √tolerance, plus an allowance for rounding.
    reference
        The true solution, if known; the history then holds the SNR of every iterate.
    distances
        Record the objective and the distances to C and Q of every iterate. That takes an
        application of A and two projections, which are neither counted nor timed.
    callback
        Called after each iteration. Its work is neither counted nor timed.
    differentiable
        Keep the graph of the iterations, so that gradients reach the start, and any tensor in the
        operator, the sets and the solver.
    batched
        Take the first dimension of `start` for separate problems. Each has its own steps and stop,
        and all but `x`, `y` and `seconds` of the result are lists.

    Examples
    --------
    >>> from deblur import Box, Matrix, Point, SplitFeasibility
    >>> problem = SplitFeasibility(Matrix([[1, 1]]), C=Box(0, 1), Q=Point(torch.tensor([2.0])))
    >>> solution = solve(problem, "cq", start=torch.zeros(2))
    >>> solution.x, solution.stop_reason == "converged"
    (tensor([1., 1.]), True)
    """
    method, rule = as_solver(solver), Rule(tolerance, max_iterations, feasibility, criterion)
    _check(problem, start, reference, differentiable, batched)
    rule.check_reference(reference is not None)
    ahead = steps_ahead(problem, start)
    with (
        torch.set_grad_enabled(differentiable and torch.is_grad_enabled()),
        vectors.scalars(as_tensors=differentiable or ahead > 1, batch=start if batched else None),
    ):
        (sizes,) = numbers_of([vectors.norm(start.detach())])
        if not math.isfinite(sum(sizes)):
            raise InputError("start holds NaN or infinite values")
        start = start.detach() if start.requires_grad and not differentiable else start
        problem = separable(problem, method, start) if batched else problem
        chosen = Coordinates.GIVEN if differentiable else coordinates_for(problem, method, start)
        began = time.perf_counter()
        posed = pose(problem, start, chosen)
        with CALLS.apart():
            iterates, calls = islice(posed.iterates(method), max_iterations), int(CALLS.total)
        seconds = time.perf_counter() - began
        meter = Meter(
            posed,
            None if reference is None else reference.detach().to(start),
            distances=distances or rule.needs_distances,
            sizes=criterion == "relative-step",
        )
        first, epsilon = meter.start(seconds, calls), torch.finfo(start.dtype).eps
        count = (start if reference is None else reference).numel() // len(sizes)
        runs = [Run(n, first, rule, epsilon, size, count) for n, size in enumerate(sizes)]
        steps = enumerate(meter.steps(iterates, ahead), 1)
        while (active := [run for run in runs if run.reason is None]) and (
            new := next(steps, None)
        ):
            n, step = new
            advanced = [run.advance(step, meter.rest) for run in active]
            if callback is not None and any(advanced):
                longest = math.sqrt(max(step.values["step"]))
                with CALLS.apart():
                    callback(Progress(n, longest, _joined(runs, batched)[0], posed.basis))
        x, y = _joined(runs, batched)
        # A prior that any distance will satisfy is spared a blur of its whole result.
        is_a_priors = isinstance(problem, FramedProblem) and feasibility == math.inf
        to_C, to_Q = numbers_of(
            [math.nan] * 2 if is_a_priors else distances_of(posed.problem, x, y)
        )
        began = time.perf_counter()
        x = posed.basis.decode(x) if any(run.history.step_norm for run in runs) else start.clone()
        seconds = max(run.history.seconds[-1] for run in runs) + time.perf_counter() - began
    solutions = Solutions(
        x=x,
        y=y if isinstance(problem, SplitEquality) else None,
        iterations=[len(run.history.step_norm) for run in runs],
        stop_reason=[run.reason or run.reason_for_ending() for run in runs],
        distance_to_C=to_C,
        distance_to_Q=to_Q,
        seconds=seconds,
        history=[run.history for run in runs],
    )
    return solutions if batched else solutions.of_sample(0, x, solutions.y)


def steps_ahead(problem: Problem, start: Tensor) -> int:
    """How many steps are taken before any is read."""
    if start.is_cpu or isinstance(problem, FramedProblem):
        return 1
    return min(_MOST_AHEAD, max(_FEWEST_AHEAD, _BYTES_AHEAD // max(1, start.nbytes)))


def _joined(runs: list[Run], batched: bool) -> tuple[Tensor, Tensor | None]:
    """Each sample as it was at its own stop."""
    first = runs[0]
    if not batched or all(run.x is first.x and run.y is first.y for run in runs):
        return first.x, first.y
    seconds = [run.y[n] for n, run in enumerate(runs) if run.y is not None]
    x = torch.stack([run.x[n] for n, run in enumerate(runs)])
    return x, torch.stack(seconds) if len(seconds) == len(runs) else None


def _check(
    problem: Problem, start: Tensor, reference: Tensor | None, differentiable: bool, batched: bool
) -> None:
    if not (isinstance(start, Tensor) and (start.is_floating_point() or start.is_complex())):
        raise InputError("start must be a floating-point tensor, such as torch.tensor([1.0, 2.0])")
    if batched and (start.ndim < 2 or not len(start)):
        raise InputError(
            f"a batch has its samples first and then their own axes, not {start.shape}"
        )
    if isinstance(problem, FramedProblem) and (differentiable or batched):
        raise InputError("only the papers' problems can be differentiable or batched")
    seen = problem.crop(start) if isinstance(problem, FramedProblem) else start
    if reference is not None and reference.shape != seen.shape:
        raise InputError(f"reference has shape {reference.shape}, but start has {start.shape}")
    if reference is not None and reference.is_complex() and not start.is_complex():
        raise InputError("the reference is complex, so start from a complex tensor too")
