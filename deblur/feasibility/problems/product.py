"""A product space, in which several operators are one and several sets are one.

That turns the multiple-sets problem of Censor, Elfving, Kopf and Bortfeld (2005) into the plain
one. The gradient there is the sum of theirs, Σ Aⱼᵀ(I − P_Qⱼ)Aⱼx, with equal weights.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from deblur.feasibility import vectors
from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.sets import ConvexSet
from deblur.feasibility.vectors import MODE, Scalar
from deblur.ground.errors import InputError


class Stacked(LinearOperator):
    """x ↦ (A₁x, A₂x, …), flattened end to end. It learns its parts' shapes when it is applied."""

    def __init__(self, operators: Sequence[LinearOperator]) -> None:
        super().__init__()
        self.operators, self._shapes = nn.ModuleList(operators), list[torch.Size]()
        self._are_real = list[bool]()

    def forward(self, x: Tensor) -> Tensor:
        return self.joined([operator(x) for operator in self.operators])

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.operators, self.parts(y), strict=True)
        parts: list[Tensor] = [operator.adjoint(part) for operator, part in pairs]  # type: ignore[operator]
        return reduce(torch.add, parts)

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        """One point of the product space."""
        self._shapes = [part.shape for part in parts]
        self._are_real = [not part.is_complex() for part in parts]
        return torch.cat([part.flatten(int(bool(MODE.batch))) for part in parts], -1)

    def parts(self, y: Tensor) -> list[Tensor]:
        """The inverse of `joined`."""
        if not self._shapes:
            raise InputError("apply the operators before their adjoint, which shows their shapes")
        sizes = [shape[bool(MODE.batch) :].numel() for shape in self._shapes]
        parts = zip(y.split(sizes, -1), self._shapes, self._are_real, strict=True)
        return [(x.real if is_real else x).reshape(shape) for x, shape, is_real in parts]


class Product(ConvexSet):
    """A set for each operator of `space`. The first so many, `constraints`, are of x itself."""

    def __init__(self, space: Stacked, sets: Sequence[ConvexSet], constraints: int = 0) -> None:
        self.space, self.sets, self.constraints = space, list(sets), constraints
        for n, each in enumerate(sets):
            self.add_module(str(n), each)

    def restarted(self) -> ConvexSet:
        return Product(self.space, [each.restarted() for each in self.sets], self.constraints)

    def project(self, x: Tensor) -> Tensor:
        return self.space.joined([each.project(part) for each, part in self._pairs(x)])

    def relax(self, at: Tensor) -> ConvexSet:
        return Product(self.space, [each.relax(part) for each, part in self._pairs(at)])

    def distance(self, x: Tensor) -> Scalar:
        return vectors.root(sum(self.squared_distances(x), 0.0))

    def squared_distances(self, x: Tensor) -> list[Scalar]:
        """To each set."""
        return [each.distance(part) ** 2 for each, part in self._pairs(x)]

    def _pairs(self, x: Tensor) -> list[tuple[ConvexSet, Tensor]]:
        return list(zip(self.sets, self.space.parts(x), strict=True))


class EachSample(ConvexSet):
    """A set for each sample of a batch, which sees that sample alone."""

    def __init__(self, sets: Sequence[ConvexSet]) -> None:
        self.sets = sets

    def restarted(self) -> ConvexSet:
        return EachSample([each.restarted() for each in self.sets])

    def project(self, x: Tensor) -> Tensor:
        with vectors.scalars(as_tensors=False):
            return torch.stack([s.project(part) for s, part in zip(self.sets, x, strict=True)])

    def relax(self, at: Tensor) -> ConvexSet:
        with vectors.scalars(as_tensors=False):
            return EachSample([s.relax(part) for s, part in zip(self.sets, at, strict=True)])
