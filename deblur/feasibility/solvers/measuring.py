"""What `solve` measures of each step, read from the device in as few waits as may be.

Only the solver's own work is timed and counted.
"""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deblur.feasibility import vectors
from deblur.feasibility.operators.base import CALLS
from deblur.feasibility.problems.framed import FramedProblem
from deblur.feasibility.problems.split import SplitEquality
from deblur.feasibility.solvers.base import Iterate
from deblur.feasibility.solvers.posing import Posed, Problem
from deblur.feasibility.vectors import MODE, Scalar, writes
from deblur.ground.errors import InputError


class Step(NamedTuple):
    """An iterate, the effort so far, and what was measured, with a value for each sample.

    Of the `values`, "step" is always there. It, "misfit" (from the reference), "signal" (the
    reference) and "size" (x) are squared lengths. The others are "error" and "step_size", as the
    solver reports them, and "to_C" and "to_Q".
    """

    x: Tensor
    y: Tensor | None
    calls: int
    seconds: float
    values: dict[str, list[float]]


class Rest(NamedTuple):
    """A point's distances, and the lengths of x and Ax, to which rounding is proportional."""

    to_C: float
    to_Q: float
    size: float
    image_size: float


class _Unread(NamedTuple):
    iterate: Iterate
    seconds: float
    scalars: dict[str, Scalar]


class Meter:
    """Measures the iterates of a `posed` problem."""

    def __init__(
        self, posed: Posed, reference: Tensor | None, *, distances: bool, sizes: bool
    ) -> None:
        problem, self._last, self._basis = posed
        self._problem, self._has_distances = problem, distances
        self._seen = problem.crop if isinstance(problem, FramedProblem) else None
        self._scratch, self._calls, self._seconds = self._last.new_empty(self._last.shape), 0, 0.0
        self._reference = reference
        # The part of a target that no iterate can reach adds the same error to each.
        self._targets: dict[str, tuple[Tensor, Scalar]] = {}
        if reference is not None:
            self._targets["misfit"] = self._basis.encode(reference)
        if sizes:
            zero = torch.zeros_like(self._basis.decode(self._last))
            self._targets["size"] = self._basis.encode(self._seen(zero) if self._seen else zero)
        self._unread: list[tuple[Tensor, Tensor | None]] = []
        self._rests: list[list[Rest]] = []

    def start(self, seconds: float, calls: int) -> Step:
        """The start, as a step of no length, with the effort that it took to set up."""
        first = self._measured(Iterate(self._last), seconds, calls)
        if self._reference is not None:
            first.scalars["signal"] = vectors.squared_norm(self._reference)
        (step,) = self._read([first])
        return step

    def steps(self, iterates: Iterator[Tensor | Iterate], ahead: int) -> Iterator[Step]:
        """The solver runs so many steps `ahead`, which are then read at once."""
        chunk: list[_Unread] = []
        while True:
            try:
                found = self._next(iterates)
            except Exception:  # It counts only if the steps before it do not end the solve.
                yield from self._read(chunk)
                raise
            chunk += [found] if found else []
            if not found or len(chunk) == ahead:
                yield from self._read(chunk)
                chunk = []
            if not found:
                return

    def rest(self) -> list[Rest]:
        """Of the point that the latest step started from. Those read with it share its wait."""
        if not self._rests:
            with torch.no_grad(), CALLS.apart():
                scalars = [each for x, y in self._unread for each in self._at_rest(x, y)]
            numbers = numbers_of(scalars)
            fours = (numbers[n : n + 4] for n in range(0, len(numbers), 4))
            self._rests = [list(map(Rest, *four)) for four in fours]
        return self._rests[0]

    def _next(self, iterates: Iterator[Tensor | Iterate]) -> _Unread | None:
        written, former, CALLS.total = writes(self._last), CALLS.total, 0
        began = time.perf_counter()
        try:
            result = next(iterates)
        except StopIteration:
            return None
        finally:
            seconds, calls, CALLS.total = time.perf_counter() - began, CALLS.total, former
        iterate = result if isinstance(result, Iterate) else Iterate(result)
        _check_step(iterate.x, self._last, written)
        return self._measured(iterate, seconds, calls)

    def _measured(self, iterate: Iterate, seconds: float, calls: Scalar) -> _Unread:
        x = iterate.x.detach() if iterate.x.requires_grad else iterate.x
        scalars = {"calls": calls, "step": self._squared_distance(x, self._last)}
        for name, (target, out_of_reach) in self._targets.items():
            scalars[name] = out_of_reach + (
                vectors.squared_norm(self._seen(x) - target)
                if self._seen
                else self._squared_distance(x, target)
            )
        if iterate.error is not None:
            scalars["error"] = iterate.error
        if iterate.step_size is not None:
            scalars["step_size"] = iterate.step_size
        if self._has_distances:
            scalars["to_C"], scalars["to_Q"] = distances_of(self._problem, x, iterate.y)
        self._unread.append((self._last, iterate.y))
        self._last = iterate.x
        return _Unread(iterate, seconds, scalars)

    def _squared_distance(self, first: Tensor, second: Tensor) -> Scalar:
        second = second.detach() if second.requires_grad else second
        return vectors.squared_norm(torch.sub(first, second, out=self._scratch))

    def _read(self, chunk: list[_Unread]) -> Iterator[Step]:
        began = time.perf_counter()
        numbers = iter(numbers_of([scalar for each in chunk for scalar in each.scalars.values()]))
        # A device does its work while the host waits here.
        waited = 0 if self._last.is_cpu else time.perf_counter() - began
        for iterate, seconds, scalars in chunk:
            values = {name: next(numbers) for name in scalars}
            CALLS.add(calls := int(values.pop("calls")[0]))  # For a solve that runs this one.
            self._calls += calls
            self._seconds += seconds + waited / len(chunk)
            yield Step(iterate.x, iterate.y, self._calls, self._seconds, values)
            del self._unread[0], self._rests[:1]

    def _at_rest(self, x: Tensor, y: Tensor | None) -> tuple[Scalar, ...]:
        problem, (shift, image_shift) = self._problem, self._basis.shifts()
        image = x if isinstance(problem, FramedProblem) else problem.A(x)
        sizes = vectors.norm(x) + shift, vectors.norm(image) + image_shift
        return *distances_of(problem, x, y), *sizes


def distances_of(problem: Problem, x: Tensor, y: Tensor | None) -> tuple[Scalar, Scalar]:
    """To C and to Q, in the problem as it was given, whatever kind the solver made of it."""
    with torch.no_grad(), CALLS.apart():
        if not isinstance(problem, SplitEquality):
            return problem.distances(x)
        return (problem.C.distance(x), math.nan) if y is None else problem.distances(x, y)


def numbers_of(scalars: Sequence[Scalar]) -> list[list[float]]:
    """Each as a float for each sample."""
    count = MODE.batch[0] if MODE.batch else 1
    tensors = [
        each.detach().reshape(-1).expand(count) for each in scalars if isinstance(each, Tensor)
    ]
    if not tensors:
        return [[each] * count for each in scalars]  # type: ignore[list-item]
    like = next((each for each in tensors if not each.is_cpu), tensors[0])
    dtype = torch.float32 if like.device.type == "mps" else torch.float64
    read = iter(torch.stack([each.to(like.device, dtype) for each in tensors]).tolist())
    return [next(read) if isinstance(each, Tensor) else [each] * count for each in scalars]


def _check_step(new: object, last: Tensor, written: int) -> None:
    if not isinstance(new, Tensor) or new.shape != last.shape:
        found = f"shape {tuple(new.shape)}" if isinstance(new, Tensor) else type(new).__name__
        raise InputError(
            f"a solver must yield tensors shaped like its start, not {found}; check that your "
            "iterate yields each point, and that your set's project returns one"
        )
    if new.is_complex() and not last.is_complex():
        raise InputError(
            "a step from a real start came out complex; start from a complex tensor, or for a "
            "real unknown let the adjoint return its real part"
        )
    if writes(last) != written:
        warnings.warn(
            "an iterate was changed in place, so its step cannot be measured; in your solver or "
            "set, write x = x - step, not x -= step",
            stacklevel=5,
        )
