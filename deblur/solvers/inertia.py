"""Inertia: start each step from w = xₙ + θₙ(xₙ − xₙ₋₁)."""

from dataclasses import dataclass

from torch import Tensor

from deblur import vectors
from deblur.solvers.base import Condition, Solver

INERTIA = Condition("inertia", 0, 1, allow_low=True)


@dataclass(frozen=True, kw_only=True)
class InertialSolver(Solver):
    """A method that remembers one iterate; `previous` is x₀, by default the start x₁."""

    any_basis = True
    previous: Tensor | None = None

    def before(self, start: Tensor) -> Tensor:
        """x₀."""
        return start if self.previous is None else self.previous.to(start)


def extrapolate(x: Tensor, previous: Tensor, inertia: float) -> Tensor:
    """x + inertia·(x − previous)."""
    return x.lerp(previous, -inertia) if inertia else x


def summable(
    x: Tensor, previous: Tensor, cap: float, n: int, *, decay: float = 2, power: float = 2
) -> float:
    """min(cap, 1 / (n^decay · ‖x − previous‖^power)), which keeps the inertial terms summable."""
    size: float = n**decay * vectors.distance(x, previous) ** power
    return cap if cap * size <= 1 else 1 / size
