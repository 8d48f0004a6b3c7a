"""The one loop: stopping, timing, history and callbacks for every solver."""

import math
import time
from collections.abc import Callable
from functools import cache, partial
from itertools import islice
from typing import Literal, overload

import torch
from torch import Tensor

from deblur import vectors
from deblur.errors import InputError, require_between
from deblur.problems.deconvolution import Deconvolution
from deblur.problems.product import Product
from deblur.problems.split import SplitEquality, SplitFeasibility
from deblur.solvers.base import Solver
from deblur.solvers.batches import separable
from deblur.solvers.measuring import Meter, Step, numbers_of
from deblur.solvers.posing import Problem, is_built_in, pose
from deblur.solvers.registry import as_solver
from deblur.solvers.solution import History, Progress, Solution, Solutions, StopReason

_RUNAWAY, _PATIENCE = 1e8, 10
_STEPS_AHEAD = 8  # Of the stopping test, on a device; that costs the memory of so many iterates.

Callback = Callable[[Progress], object]


@overload
def solve(
    problem: Problem,
    solver: str | Solver = ...,
    *,
    start: Tensor,
    tolerance: float = ...,
    max_iterations: int = ...,
    feasibility: float | None = ...,
    reference: Tensor | None = ...,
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
    feasibility: float | None = ...,
    reference: Tensor | None = ...,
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
    feasibility: float | None = None,
    reference: Tensor | None = None,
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
        The first iterate; it sets the dtype and device.
    tolerance
        Stop at a point from which the next step would be no longer than this.
    feasibility
        The largest distance to C or Q at which such a point counts as converged rather than
        stalled. By default √tolerance, plus an allowance for rounding.
    reference
        The true solution, if known; the history then holds the SNR of every iterate.
    callback
        Called after each iteration.
    differentiable
        Keep the graph of the iterations, so that gradients reach the start, and any tensor in the
        operator, the sets and the solver.
    batched
        Take the first dimension of `start` for separate problems. Each has its own steps and stop,
        and all but `x`, `y` and `seconds` of the result are lists.

    Examples
    --------
    >>> from deblur import Box, Matrix, Point
    >>> problem = SplitFeasibility(Matrix([[1, 1]]), C=Box(0, 1), Q=Point(torch.tensor([2.0])))
    >>> solution = solve(problem, "cq", start=torch.zeros(2))
    >>> solution.x, solution.stop_reason == "converged"
    (tensor([1., 1.]), True)
    """
    began, method = time.perf_counter(), as_solver(solver)
    _check(problem, start, reference, differentiable, batched)
    require_between("tolerance", tolerance, 0, allow_low=True)
    require_between("max_iterations", max_iterations, 0, allow_low=True)
    is_paper = not isinstance(problem, Deconvolution)
    runs_ahead = not start.is_cpu and is_paper and is_built_in(method)
    with (
        torch.set_grad_enabled(differentiable and torch.is_grad_enabled()),
        vectors.scalars(as_tensors=differentiable or runs_ahead, batch=start if batched else None),
    ):
        start = start if differentiable else start.detach()
        problem = separable(problem, method, start) if batched else problem
        posed, basis = pose(problem, method, start, in_pixels=differentiable)
        origin, _ = basis.encode(start)
        if origin is start and is_paper:  # It is often the observation, and a solver may slip.
            origin = start.clone()
        meter = Meter(
            problem, origin, None if reference is None else reference.to(start), basis, began
        )
        last = meter.start()
        runs = [_Run(n, last, tolerance, feasibility) for n in range(len(last.norms))]
        iterates = islice(method.iterate(posed, origin), max_iterations)
        for n, step in enumerate(meter.steps(iterates, _STEPS_AHEAD if runs_ahead else 1), 1):
            gaps = cache(partial(_gaps, posed, last.x, step.y))
            advanced = [run.advance(step, gaps) for run in runs if run.reason is None]
            if not any(advanced):
                break
            last = step
            if callback is not None:
                callback(Progress(n, max(step.norms), _joined(runs, batched)[0], basis))
        x, y = _joined(runs, batched)
        is_restated = isinstance(problem, SplitFeasibility) and isinstance(problem.Q, Product)
        to_C, to_Q = _distances(problem if is_restated else posed, x, y)
        x = basis.decode(x) if any(run.history.step_norm for run in runs) else start.clone()
    solutions = Solutions(
        x=x,
        y=y if isinstance(problem, SplitEquality) else None,
        iterations=[len(run.history.step_norm) for run in runs],
        stop_reason=[run.reason or run.reason_for_ending(max_iterations) for run in runs],
        distance_to_C=to_C,
        distance_to_Q=to_Q,
        seconds=time.perf_counter() - began,
        history=[run.history for run in runs],
    )
    return solutions if batched else solutions.of_sample(0, x, solutions.y)


class _Run:
    """One sample's history and stop."""

    def __init__(
        self, sample: int, start: Step, tolerance: float, feasibility: float | None
    ) -> None:
        self._sample, self._tolerance, self._feasibility = sample, tolerance, feasibility
        self._gaps, self.history = list[float](), History()
        self.reason: StopReason | None = None
        self.x, self.y = start.x, start.y
        self._observe(start)

    def advance(self, step: Step, gaps: Callable[[], list[tuple[float, float]]]) -> bool:
        """Take the step, or stop before it. `gaps` are those of the points that it starts from."""
        length, error = step.norms[self._sample], step.errors[self._sample]
        if not math.isfinite(length + error):
            self.reason = StopReason.DIVERGED
            return False
        self.y = step.y
        if error > self._tolerance:
            self._gaps.clear()
        elif self._feasibility == math.inf:  # Any distance will do, so none is worth measuring.
            self.reason = StopReason.CONVERGED
        else:
            self.reason = self._reason_at_rest(*gaps()[self._sample])
        if self.reason is None:
            self.x = step.x
            self.history.step_norm.append(length)
            self.history.step_size.extend(step.step_sizes[self._sample :][:1])
            self._observe(step)
        return self.reason is None

    def reason_for_ending(self, max_iterations: int) -> StopReason:
        """Why the iterates ran out, when no test stopped them."""
        steps = self.history.step_norm
        if len(steps) < max_iterations:
            return StopReason.CONVERGED
        if steps and steps[-1] > _RUNAWAY * max(steps[:2]):
            return StopReason.DIVERGED
        return StopReason.MAX_ITERATIONS

    def _reason_at_rest(self, gap: float, rounding: float) -> StopReason | None:
        allowed = self._feasibility
        if gap <= (math.sqrt(self._tolerance) + rounding if allowed is None else allowed):
            return StopReason.CONVERGED
        self._gaps.append(gap)
        # Short steps alone are no stall: the distance must have stopped falling too.
        is_stalled = len(self._gaps) > _PATIENCE and not gap < self._gaps[-1 - _PATIENCE]
        return StopReason.STALLED if is_stalled else None

    def _observe(self, step: Step) -> None:
        self.history.snr.extend(step.snrs[self._sample :][:1])
        self.history.calls.append(step.calls)
        self.history.seconds.append(step.seconds)


def _joined(runs: list[_Run], batched: bool) -> tuple[Tensor, Tensor | None]:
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
    if not (isinstance(start, Tensor) and start.is_floating_point()):
        raise InputError("start must be a floating-point tensor, such as torch.tensor([1.0, 2.0])")
    with torch.no_grad(), vectors.scalars(as_tensors=False):
        if not math.isfinite(vectors.norm(start)):
            raise InputError("start holds NaN or infinite values")
    if batched and (start.ndim < 2 or not len(start)):
        raise InputError(
            f"a batch has its samples first and then their own axes, not {start.shape}"
        )
    if isinstance(problem, Deconvolution) and (differentiable or batched):
        raise InputError("only the papers' problems can be differentiable or batched")
    seen = problem.crop(start) if isinstance(problem, Deconvolution) else start
    if reference is not None and reference.shape != seen.shape:
        raise InputError(f"reference has shape {reference.shape}, but start has {start.shape}")


@torch.no_grad()
def _distances(problem: Problem, x: Tensor, y: Tensor | None) -> list[list[float]]:
    if not isinstance(problem, SplitEquality):
        return numbers_of(problem.distances(x))
    return numbers_of((problem.C.distance(x), math.nan) if y is None else problem.distances(x, y))


@torch.no_grad()
def _gaps(problem: Problem, x: Tensor, y: Tensor | None) -> list[tuple[float, float]]:
    """Each sample's larger distance, and how much of that rounding can explain."""
    (sizes,) = numbers_of([vectors.norm(x)])
    pairs = zip(map(max, *_distances(problem, x, y)), sizes, strict=True)
    return [(gap, 100 * torch.finfo(x.dtype).eps * size) for gap, size in pairs]
