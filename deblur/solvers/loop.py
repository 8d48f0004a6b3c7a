"""The one loop: stopping, timing, history and callbacks for every solver."""

import math
import time
import warnings
from collections.abc import Callable
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from deblur import vectors
from deblur.errors import InputError, require_between
from deblur.metrics import decibels
from deblur.operators.base import CALLS
from deblur.problems.basis import Basis, diagonalise
from deblur.problems.deconvolution import Deconvolution
from deblur.problems.split import ProximalSplitFeasibility, SplitEquality, SplitFeasibility
from deblur.solvers.base import Iterate, Solver
from deblur.solvers.registry import as_solver
from deblur.solvers.solution import History, Progress, Solution, StopReason

Problem = SplitFeasibility | SplitEquality | ProximalSplitFeasibility | Deconvolution

_RUNAWAY, _PATIENCE = 1e8, 10


@torch.no_grad()
def solve(
    problem: Problem,
    solver: str | Solver = "alternated-inertial-cq",
    *,
    start: Tensor,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    feasibility: float | None = None,
    reference: Tensor | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Solution:
    """Run `solver` on `problem` until it settles, diverges or runs out of iterations.

    Parameters
    ----------
    solver
        A name from `SOLVERS`, or an instance for other parameters.
    start
        The first iterate; it sets the dtype and device. All of it is one unknown, not a batch.
    tolerance
        Stop at a point from which the next step would be no longer than this.
    feasibility
        The largest distance to C or Q at which such a point counts as converged rather than
        stalled. By default √tolerance, plus an allowance for rounding.
    reference
        The true solution, if known; the history then holds the SNR of every iterate.
    callback
        Called after each iteration.

    Examples
    --------
    >>> from deblur import Box, Matrix, Point
    >>> problem = SplitFeasibility(Matrix([[1, 1]]), C=Box(0, 1), Q=Point(torch.tensor([2.0])))
    >>> solution = solve(problem, "cq", start=torch.zeros(2))
    >>> solution.x, solution.stop_reason == "converged"
    (tensor([1., 1.]), True)
    """
    began, method = time.perf_counter(), as_solver(solver)
    seen = problem.crop if isinstance(problem, Deconvolution) else None
    _check(start, tolerance, max_iterations)
    if reference is not None and reference.shape != (seen(start) if seen else start).shape:
        raise InputError(f"reference has shape {reference.shape}, but start has {start.shape}")
    start = start.detach()
    posed, basis = _pose(problem, method, start)
    origin, _ = basis.encode(start)
    if origin is start and seen is None:  # It is often the observation, and a solver may slip.
        origin = start.clone()
    x, y = origin, None
    recorder = _Recorder(x, None if reference is None else reference.to(start), basis, began, seen)
    steps, reason = recorder.history.step_norm, None
    gaps: list[float] = []
    writes = _writes(x)
    for n, result in enumerate(islice(method.iterate(posed, x), max_iterations), 1):
        step = result if isinstance(result, Iterate) else Iterate(result)
        _check_step(step.x, x, writes)
        step_norm = math.sqrt(recorder.squared_distance(step.x, x))
        error = step_norm if step.error is None else step.error
        if not math.isfinite(step_norm + error):
            reason = StopReason.DIVERGED
            break
        y = step.y
        if error > tolerance:
            gaps.clear()
        elif feasibility == math.inf:  # Any distance will do, so none is worth measuring.
            reason = StopReason.CONVERGED
            break
        else:
            gaps.append(max(_distances(posed, x, y)))
            if gaps[-1] <= _allowed_gap(x, tolerance, feasibility):
                reason = StopReason.CONVERGED
                break
            # Short steps alone are no stall: the distance must have stopped falling too.
            if len(gaps) > _PATIENCE and not gaps[-1] < gaps[-1 - _PATIENCE]:
                reason = StopReason.STALLED
                break
        x = step.x
        recorder.record(step, step_norm)
        if callback is not None:
            callback(Progress(n, step_norm, x, basis))
        writes = _writes(x)

    distances = _distances(posed, x, y)
    return Solution(
        x=start.clone() if not steps else basis.decode(x),
        y=y if isinstance(problem, SplitEquality) else None,
        iterations=len(steps),
        stop_reason=reason or _reason_for_ending(steps, max_iterations),
        distance_to_C=distances[0],
        distance_to_Q=distances[1],
        seconds=time.perf_counter() - began,
        history=recorder.history,
    )


class _Recorder:
    def __init__(
        self,
        start: Tensor,
        reference: Tensor | None,
        basis: Basis,
        began: float,
        seen: Callable[[Tensor], Tensor] | None,
    ) -> None:
        self.history, self._seen, self._calls = History(), seen, CALLS.total
        self._reference, self._began = None, began
        if reference is not None:
            self._signal = vectors.squared_norm(reference)
            # The part of the reference that no iterate can reach adds the same error to each.
            self._reference, self._out_of_reach = basis.encode(reference)
        self._scratch = start.new_empty(start.shape)
        self._observe(start)

    def squared_distance(self, first: Tensor, second: Tensor) -> float:
        return vectors.squared_norm(torch.sub(first, second, out=self._scratch))

    def record(self, step: Iterate, step_norm: float) -> None:
        self.history.step_norm.append(step_norm)
        if step.step_size is not None:
            self.history.step_size.append(step.step_size)
        self._observe(step.x)

    def _observe(self, x: Tensor) -> None:
        if self._reference is not None:
            if self._seen is None:
                error = self.squared_distance(x, self._reference) + self._out_of_reach
            else:
                error = vectors.squared_norm(self._seen(x) - self._reference)
            self.history.snr.append(decibels(self._signal, error))
        self.history.calls.append(CALLS.total - self._calls)
        self.history.seconds.append(time.perf_counter() - self._began)


def _check(start: Tensor, tolerance: float, max_iterations: int) -> None:
    if not (isinstance(start, Tensor) and start.is_floating_point()):
        raise InputError("start must be a floating-point tensor, such as torch.tensor([1.0, 2.0])")
    if not math.isfinite(vectors.norm(start)):
        raise InputError("start holds NaN or infinite values")
    require_between("tolerance", tolerance, 0, allow_low=True)
    require_between("max_iterations", max_iterations, 0, allow_low=True)


def _writes(x: Tensor) -> int:
    """How often `x` has been changed in place; torch keeps no count in inference mode."""
    return 0 if x.is_inference() else x._version


def _check_step(new: object, last: Tensor, writes: int) -> None:
    if not isinstance(new, Tensor) or new.shape != last.shape:
        found = f"shape {tuple(new.shape)}" if isinstance(new, Tensor) else type(new).__name__
        raise InputError(
            f"a solver must yield tensors shaped like its start, not {found}; check that your "
            "iterate yields each point, and that your set's project returns one"
        )
    if _writes(last) != writes:
        warnings.warn(
            "an iterate was changed in place, so its step cannot be measured; in your solver or "
            "set, write x = x - step, not x -= step",
            stacklevel=3,
        )


def _pose(problem: Problem, solver: Solver, start: Tensor) -> tuple[Any, Basis]:
    """The problem in the form that the solver takes, in the cheapest basis that it allows."""
    basis = Basis()
    # A tensor among the parameters, such as an anchor, is given in pixels.
    in_pixels = any(isinstance(value, Tensor) for value in vars(solver).values())
    if isinstance(problem, SplitFeasibility) and solver.any_basis and not in_pixels:
        problem, basis = diagonalise(problem, start)
    return posed_for(problem, solver), basis


def posed_for(problem: Problem, solver: Solver) -> Any:
    """The problem as one of the solver's own kind."""
    if isinstance(problem, SplitFeasibility):
        if solver.problem_type is SplitEquality:
            problem = problem.as_equality()
        elif solver.problem_type is ProximalSplitFeasibility:
            problem = problem.as_proximal()
    if not isinstance(problem, solver.problem_type):
        raise InputError(
            f"{type(solver).__name__} solves {solver.problem_type.__name__} problems, and a "
            f"{type(problem).__name__} cannot be restated as one; choose a solver of its kind"
        )
    return problem


def _distances(problem: Problem, x: Tensor, y: Tensor | None) -> tuple[float, float]:
    if not isinstance(problem, SplitEquality):
        return problem.distances(x)
    return (problem.C.distance(x), math.nan) if y is None else problem.distances(x, y)


def _allowed_gap(x: Tensor, tolerance: float, feasibility: float | None) -> float:
    if feasibility is not None:
        return feasibility
    return math.sqrt(tolerance) + 100 * torch.finfo(x.dtype).eps * vectors.norm(x)


def _reason_for_ending(steps: list[float], max_iterations: int) -> StopReason:
    """Why the iterates ran out, when no test stopped them."""
    if len(steps) < max_iterations:
        return StopReason.CONVERGED
    if steps and steps[-1] > _RUNAWAY * max(steps[:2]):
        return StopReason.DIVERGED
    return StopReason.MAX_ITERATIONS
