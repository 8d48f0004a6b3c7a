"""What `solve` measures of each step, read from the device in as few waits as may be."""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from deblur import vectors
from deblur.errors import InputError
from deblur.metrics import decibels
from deblur.operators.base import CALLS
from deblur.problems.basis import Basis
from deblur.problems.deconvolution import Deconvolution
from deblur.solvers.base import Iterate
from deblur.vectors import MODE, Scalar


class Step(NamedTuple):
    """An iterate. Each list has an entry for each sample, or none if that is not measured."""

    x: Tensor
    y: Tensor | None
    calls: int
    seconds: float
    norms: list[float]
    errors: list[float]
    step_sizes: list[float]
    snrs: list[float]


class _Unread(NamedTuple):
    iterate: Iterate
    calls: int
    seconds: float
    scalars: tuple[Scalar, Scalar, Scalar, Scalar]


class Meter:
    """Measures iterates from `start`, in the coordinates of `basis`."""

    def __init__(
        self, problem: object, start: Tensor, reference: Tensor | None, basis: Basis, began: float
    ) -> None:
        self._seen = problem.crop if isinstance(problem, Deconvolution) else None
        self._last, self._began, self._calls = start, began, CALLS.total
        self._scratch, self._reference = start.new_empty(start.shape), None
        if reference is not None:
            (self._signals,) = numbers_of([vectors.squared_norm(reference.detach())])
            # The part of the reference that no iterate can reach adds the same error to each.
            self._reference, self._out_of_reach = basis.encode(reference.detach())

    def start(self) -> Step:
        """The start, as a step of no length."""
        return next(self._read([self._measured(Iterate(self._last))]))

    def steps(self, iterates: Iterator[Tensor | Iterate], ahead: int) -> Iterator[Step]:
        """The solver runs so many steps `ahead`, which are then read at once."""
        unread = self._checked(iterates)
        while chunk := list(islice(unread, ahead)):
            yield from self._read(chunk)

    def _checked(self, iterates: Iterator[Tensor | Iterate]) -> Iterator[_Unread]:
        writes = _writes(self._last)
        for result in iterates:
            iterate = result if isinstance(result, Iterate) else Iterate(result)
            _check_step(iterate.x, self._last, writes)
            yield self._measured(iterate)
            writes = _writes(self._last)

    def _measured(self, iterate: Iterate) -> _Unread:
        x = iterate.x.detach()
        squared = misfit = self._squared_distance(x, self._last.detach())
        if self._reference is not None and self._seen is None:
            misfit = self._squared_distance(x, self._reference) + self._out_of_reach
        elif self._reference is not None and self._seen is not None:
            misfit = vectors.squared_norm(self._seen(x) - self._reference)
        self._last = iterate.x
        error, step_size = (0.0 if n is None else n for n in (iterate.error, iterate.step_size))
        calls, seconds = CALLS.total - self._calls, time.perf_counter() - self._began
        return _Unread(iterate, calls, seconds, (squared, error, step_size, misfit))

    def _squared_distance(self, first: Tensor, second: Tensor) -> Scalar:
        return vectors.squared_norm(torch.sub(first, second, out=self._scratch))

    def _read(self, chunk: list[_Unread]) -> Iterator[Step]:
        numbers = iter(numbers_of([scalar for each in chunk for scalar in each.scalars]))
        for iterate, calls, seconds, _ in chunk:
            squares, errors, step_sizes, misfits = islice(numbers, 4)
            norms = list(map(math.sqrt, squares))
            yield Step(
                *(iterate.x, iterate.y, calls, seconds, norms),
                norms if iterate.error is None else errors,
                [] if iterate.step_size is None else step_sizes,
                [] if self._reference is None else list(map(decibels, self._signals, misfits)),
            )


def numbers_of(scalars: Sequence[Scalar]) -> list[list[float]]:
    """Each as a float for each sample."""
    count = MODE.batch[0] if MODE.batch else 1
    tensors = [
        each.detach().reshape(-1).expand(count) for each in scalars if isinstance(each, Tensor)
    ]
    read = iter(torch.stack([each.to(tensors[0]) for each in tensors]).tolist() if tensors else ())
    return [next(read) if isinstance(each, Tensor) else [each] * count for each in scalars]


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
            stacklevel=5,
        )
