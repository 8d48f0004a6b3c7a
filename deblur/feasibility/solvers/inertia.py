"""Inertia: start each step from w = xₙ + θₙ(xₙ − xₙ₋₁)."""

from dataclasses import dataclass

from torch import Tensor

from deblur.feasibility import vectors
from deblur.feasibility.solvers.base import Condition, Solver
from deblur.feasibility.vectors import Scalar

INERTIA = Condition("inertia", 0, 1, allow_low=True)


@dataclass(frozen=True, kw_only=True)
class InertialSolver(Solver):
    """A method that remembers one iterate; `previous` is x₀, by default the start x₁."""

    any_basis = True
    previous: Tensor | None = None

    def before(self, start: Tensor) -> Tensor:
        """x₀."""
        return start if self.previous is None else self.previous.to(start).expand_as(start)


def extrapolate(x: Tensor, previous: Tensor, inertia: Scalar) -> Tensor:
    """x + inertia·(x − previous)."""
    return vectors.between(x, previous, -inertia) if isinstance(inertia, Tensor) or inertia else x


def summable(
    x: Tensor, previous: Tensor, cap: Scalar, n: int, *, decay: float = 2, power: float = 2
) -> Scalar:
    """min(cap, 1 / (n^decay · ‖x − previous‖^power)), which keeps the inertial terms summable."""
    size: Scalar = n**decay * vectors.distance(x, previous) ** power
    return vectors.where(cap * size <= 1, cap, vectors.quotient(1.0, size))
