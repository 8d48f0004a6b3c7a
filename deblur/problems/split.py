"""Split feasibility, and the two problems that generalise it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deblur import vectors
from deblur.errors import InputError, require_between
from deblur.functions import Proximable
from deblur.operators.base import Diagonal, LinearOperator
from deblur.sets import ConvexSet


@dataclass(frozen=True)
class SplitFeasibility:
    """Find x in C with Ax in Q (Censor and Elfving, 1994)."""

    A: LinearOperator
    C: ConvexSet
    Q: ConvexSet

    def __post_init__(self) -> None:
        _require_parts(A=self.A, C=self.C, Q=self.Q)

    def residual(self, x: Tensor) -> Tensor:
        """(I − P_Q)Ax."""
        image = self.A(x)
        return image - self.Q.project(image)

    def gradient(self, x: Tensor) -> Tensor:
        """F(x) = Aᵀ(I − P_Q)Ax, the gradient of f(x) = ½‖(I − P_Q)Ax‖²."""
        return self.A.adjoint(self.residual(x))

    def distances(self, x: Tensor) -> tuple[float, float]:
        """From x to C, and from Ax to Q."""
        return self.C.distance(x), self.Q.distance(self.A(x))

    def as_equality(self) -> "SplitEquality":
        """The same problem, with B the identity."""
        return SplitEquality(self.A, Diagonal(torch.ones((), device="cpu")), self.C, self.Q)

    def as_proximal(self) -> "ProximalSplitFeasibility":
        """The same problem, with f and g the indicators of C and Q."""
        return ProximalSplitFeasibility(self.A, self.C, self.Q)


@dataclass(frozen=True)
class SplitEquality:
    """Find x in C and y in Q with Ax = By (Moudafi, 2013)."""

    A: LinearOperator
    B: LinearOperator
    C: ConvexSet
    Q: ConvexSet

    def __post_init__(self) -> None:
        _require_parts(A=self.A, B=self.B, C=self.C, Q=self.Q)

    def distances(self, x: Tensor, y: Tensor) -> tuple[float, float]:
        """From x to C, and that from y to Q plus ‖Ax − By‖."""
        return self.C.distance(x), self.Q.distance(y) + vectors.distance(self.A(x), self.B(y))


@dataclass(frozen=True)
class ProximalSplitFeasibility:
    """Find a minimiser x of f such that Ax minimises g (Moudafi and Thakur, 2014).

    `weight` is the λ of the proximal maps.
    """

    A: LinearOperator
    f: Proximable
    g: Proximable
    weight: float = 1.0

    def __post_init__(self) -> None:
        _require_parts(A=self.A)
        require_between("weight", self.weight, 0)

    def residual_f(self, x: Tensor) -> Tensor:
        """(I − prox_λf)x, the gradient of l(x) = ½‖(I − prox_λf)x‖²."""
        return x - self.f.prox(x, self.weight)

    def residual_g(self, x: Tensor) -> Tensor:
        """(I − prox_λg)Ax; half its squared norm is h(x)."""
        image = self.A(x)
        return image - self.g.prox(image, self.weight)

    def distances(self, x: Tensor) -> tuple[float, float]:
        """How far the proximal maps move x and Ax: for indicators, the distances to the sets."""
        return vectors.norm(self.residual_f(x)), vectors.norm(self.residual_g(x))


def _require_parts(**parts: object) -> None:
    for name, part in parts.items():
        if name in "AB" and not isinstance(part, LinearOperator):
            raise InputError(
                f"{name} must be a LinearOperator, not {type(part).__name__}; "
                "wrap it as Matrix(A) or Operator(forward, adjoint)"
            )
        if name in "CQ" and not isinstance(part, ConvexSet):
            raise InputError(
                f"{name} must be a ConvexSet such as Ball or LevelSet, not {type(part).__name__}"
            )
