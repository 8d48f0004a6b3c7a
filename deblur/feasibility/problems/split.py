"""Split feasibility, and the two problems that generalise it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from deblur.feasibility import vectors
from deblur.feasibility.functions import Proximable
from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.operators.sampling import Identity
from deblur.feasibility.problems.product import Product, Stacked
from deblur.feasibility.sets import ConvexSet
from deblur.feasibility.vectors import Scalar
from deblur.ground.errors import InputError


@dataclass(init=False, eq=False)
class SplitFeasibility(nn.Module):
    """Find x in C with Ax in Q (Censor and Elfving, 1994).

    Each may be a list: x is then to lie in every C, and each operator's image in its own Q. The
    problem restates that at once, with the first C as its own and the rest in a product space.
    """

    A: LinearOperator
    C: ConvexSet
    Q: ConvexSet

    def __init__(
        self,
        A: LinearOperator | Sequence[LinearOperator],
        C: ConvexSet | Sequence[ConvexSet],
        Q: ConvexSet | Sequence[ConvexSet],
    ) -> None:
        super().__init__()
        operators, (first, *others), targets = _listed("A", A), _listed("C", C), _listed("Q", Q)
        if len(operators) == 1:
            operators *= len(targets)
        if len(operators) != len(targets):
            raise InputError(f"there are {len(operators)} operators, so give as many sets as Q")
        if others or len(targets) > 1:
            operators = [space := Stacked([Identity()] * len(others) + operators)]
            targets = [Product(space, others + targets, len(others))]
        self.A, self.C, self.Q = operators[0], first, targets[0]

    def residual(self, x: Tensor) -> Tensor:
        """(I − P_Q)Ax."""
        image = self.A(x)
        return image - self.Q.project(image)

    def gradient(self, x: Tensor) -> Tensor:
        """F(x) = Aᵀ(I − P_Q)Ax, the gradient of f(x) = ½‖(I − P_Q)Ax‖²."""
        return self.A.adjoint(self.residual(x))

    @torch.no_grad()
    def distances(self, x: Tensor) -> tuple[Scalar, Scalar]:
        """From x to C, and from Ax to Q; of several sets, the root of the sum of squares."""
        if not isinstance(self.Q, Product):
            return self.C.distance(x), self.Q.distance(self.A(x))
        squares, count = self.Q.squared_distances(self.A(x)), self.Q.constraints
        to_C = sum(squares[:count], self.C.distance(x) ** 2)
        return vectors.root(to_C), vectors.root(sum(squares[count:], 0.0))

    def as_equality(self) -> "SplitEquality":
        """The same problem, with B the identity."""
        return SplitEquality(self.A, Identity(), self.C, self.Q)

    def as_proximal(self) -> "ProximalSplitFeasibility":
        """The same problem, with f and g the indicators of C and Q."""
        return ProximalSplitFeasibility(self.A, self.C, self.Q)


@dataclass(init=False, eq=False)
class SplitEquality(nn.Module):
    """Find x in C and y in Q with Ax = By (Moudafi, 2013)."""

    A: LinearOperator
    B: LinearOperator
    C: ConvexSet
    Q: ConvexSet

    def __init__(self, A: LinearOperator, B: LinearOperator, C: ConvexSet, Q: ConvexSet) -> None:
        super().__init__()
        _require_parts(A=A, B=B, C=C, Q=Q)
        self.A, self.B, self.C, self.Q = A, B, C, Q

    @torch.no_grad()
    def distances(self, x: Tensor, y: Tensor) -> tuple[Scalar, Scalar]:
        """From x to C, and that from y to Q plus ‖Ax − By‖."""
        return self.C.distance(x), self.Q.distance(y) + vectors.distance(self.A(x), self.B(y))


@dataclass(init=False, eq=False)
class ProximalSplitFeasibility(nn.Module):
    """Find a minimiser x of f such that Ax minimises g (Moudafi and Thakur, 2014).

    `weight` is the λ of the proximal maps.
    """

    A: LinearOperator
    f: Proximable
    g: Proximable
    weight: Scalar

    def __init__(
        self, A: LinearOperator, f: Proximable, g: Proximable, weight: Scalar = 1.0
    ) -> None:
        super().__init__()
        _require_parts(A=A)
        vectors.checked("weight", weight, 0)
        self.A, self.f, self.g, self.weight = A, f, g, weight

    def residual_f(self, x: Tensor) -> Tensor:
        """(I − prox_λf)x, the gradient of l(x) = ½‖(I − prox_λf)x‖²."""
        return x - self.f.prox(x, vectors.parameter(self.weight, x))

    def residual_g(self, x: Tensor) -> Tensor:
        """(I − prox_λg)Ax; half its squared norm is h(x)."""
        image = self.A(x)
        return image - self.g.prox(image, vectors.parameter(self.weight, x))

    @torch.no_grad()
    def distances(self, x: Tensor) -> tuple[Scalar, Scalar]:
        """How far the proximal maps move x and Ax: for indicators, the distances to the sets."""
        return vectors.norm(self.residual_f(x)), vectors.norm(self.residual_g(x))


def _listed(name: str, given: Any) -> list[Any]:
    parts = list(given) if isinstance(given, list | tuple) and given else [given]
    for part in parts:
        _require_parts(**{name: part})
    return parts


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
