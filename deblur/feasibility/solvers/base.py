"""What a solver is: its parameters, and a generator of iterates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.vectors import Scalar, as_scalar, checked, where

Schedule = Scalar | Callable[[int], Scalar]
"""A constant, or a function of the iteration number n = 1, 2, … A tensor can be learned."""


@dataclass(frozen=True)
class Iterate:
    """An iterate with more to say than its value.

    Attributes
    ----------
    y
        The second unknown of a split equality problem.
    error
        What the tolerance is compared with, if not the length of the step. It describes the
        point that this step started from.
    step_size
        The step size that a search chose, for the history.
    """

    x: Tensor
    y: Tensor | None = None
    error: Scalar | None = None
    step_size: Scalar | None = None


class Solver(ABC):
    """An iterative method. A subclass defines `iterate`, and `solve` does the rest.

    Attributes
    ----------
    problem_type
        The kind of problem that `iterate` takes.
    any_basis
        Whether the method sees only linear combinations, inner products and the problem's own maps.
        If so, and its first steps bear that out, `solve` runs a circular blur in the Fourier basis,
        with no FFT in the loop.
    """

    problem_type: ClassVar[type] = SplitFeasibility
    any_basis: ClassVar[bool] = False

    @abstractmethod
    def iterate(self, problem: Any, x: Tensor) -> Iterator[Tensor | Iterate]:
        """Yield each new iterate after the start `x`, and never modify an earlier one.

        A generator that ends has finished its work, and its last iterate is the answer.
        """


@dataclass(frozen=True)
class Condition:
    """The range that a paper allows a parameter."""

    name: str
    low: float
    high: float = math.inf
    allow_low: bool = False

    def check(self, schedule: Schedule, n: int = 1) -> Scalar:
        """The parameter's value at iteration `n`, as it was given."""
        value = schedule(n) if callable(schedule) else schedule
        checked(self.name, value, self.low, self.high, allow_low=self.allow_low)
        return value

    def at(self, schedule: Schedule, n: int) -> Scalar:
        """That value, for use in a solve."""
        value = self.check(schedule, n)
        return as_scalar(value) if isinstance(value, Tensor) else value


def inverse_lipschitz(*norms: Scalar) -> Scalar:
    """1 / Σ‖A‖², the unit of a fixed step; any step suits a zero operator."""
    total = sum((norm * norm for norm in norms), 0.0)
    return 1 / where(total == 0, 1.0, total)
