"""What a solver is: its parameters, and a generator of iterates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from deblur.errors import require_between
from deblur.problems.split import SplitFeasibility

Schedule = float | Callable[[int], float]
"""A constant, or a function of the iteration number n = 1, 2, …"""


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
    error: float | None = None
    step_size: float | None = None


class Solver(ABC):
    """An iterative method. A subclass defines `iterate`, and `solve` does the rest.

    Attributes
    ----------
    problem_type
        The kind of problem that `iterate` takes.
    any_basis
        Whether the method sees only differences of iterates, inner products and the problem's own
        maps. If so, `solve` runs a circular blur in the Fourier basis, with no FFT in the loop.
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

    def at(self, schedule: Schedule, n: int = 1) -> float:
        """The parameter's value at iteration `n`, checked."""
        value = schedule(n) if callable(schedule) else schedule
        return require_between(self.name, value, self.low, self.high, allow_low=self.allow_low)


def inverse_lipschitz(*norms: float) -> float:
    """1 / Σ‖A‖², the unit of a fixed step; any step suits a zero operator."""
    return 1 / (sum(norm * norm for norm in norms) or 1.0)
