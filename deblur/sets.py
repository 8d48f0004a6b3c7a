"""Closed convex sets, with exact projections and half-space relaxations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from deblur import vectors
from deblur.errors import InputError
from deblur.vectors import MODE, Scalar, beside, checked, parameter


class ConvexSet(ABC):
    """A closed convex set. A subclass needs only `project`."""

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the set."""

    def relax(self, at: Tensor) -> "ConvexSet":
        """The half-space {x : c(at) + ⟨∂c(at), x − at⟩ ≤ 0}, which contains this set {c ≤ 0}.

        A set with no level function stands for itself.
        """
        return self

    @torch.no_grad()
    def distance(self, x: Tensor) -> Scalar:
        """How far `x` is from the set: a float, but a tensor inside a solve of a batch."""
        return vectors.distance(x, self.project(x))

    def prox(self, x: Tensor, weight: Scalar) -> Tensor:
        """The proximal map of the set's indicator, which is the projection at any weight."""
        return self.project(x)


@dataclass(frozen=True)
class WholeSpace(ConvexSet):
    """No constraint."""

    def project(self, x: Tensor) -> Tensor:
        return x


@dataclass(frozen=True, eq=False)
class Point(ConvexSet):
    """The set that holds `value` alone."""

    value: Tensor

    def project(self, x: Tensor) -> Tensor:
        return _broadcastable("Point", self.value, x).expand_as(x)


@dataclass(frozen=True, eq=False)
class Box(ConvexSet):
    """{x : lower ≤ x ≤ upper}, entry by entry."""

    lower: float | Tensor = 0.0
    upper: float | Tensor = 1.0

    def __post_init__(self) -> None:
        ordered = self.lower <= self.upper
        if not (ordered.all() if isinstance(ordered, Tensor) else ordered):
            raise InputError("the box is empty; lower must not exceed upper")

    def project(self, x: Tensor) -> Tensor:
        lower, upper = (
            _broadcastable("Box", each, x) if isinstance(each, Tensor) else each
            for each in (self.lower, self.upper)
        )
        return x.clamp_min(lower).clamp_max(upper)


@dataclass(frozen=True, eq=False)
class HalfSpace(ConvexSet):
    """{x : ⟨normal, x⟩ ≤ offset}."""

    normal: Tensor
    offset: Scalar

    def __post_init__(self) -> None:
        if vectors.anywhere(self.offset < 0) and not self.normal.any():
            raise InputError("the half-space is empty; its normal is zero and its offset negative")

    def project(self, x: Tensor) -> Tensor:
        return self.relax(x).project(x)

    def relax(self, at: Tensor) -> "Cut":
        normal = self.normal.to(at).expand_as(at) if MODE.batch else self.normal.to(at)
        level = vectors.dot(normal, at) - parameter(self.offset, at)
        return Cut(at, level, normal, vectors.squared_norm(normal))


@dataclass(frozen=True, eq=False)
class Cut(ConvexSet):
    """{x : level + ⟨normal, x − at⟩ ≤ 0}: the half-space that a subgradient cuts.

    A zero subgradient cuts nothing, so the projection then leaves every point where it is.
    """

    at: Tensor
    level: Scalar
    normal: Tensor
    normal_squared: Scalar

    def excess(self, x: Tensor) -> Scalar:
        """The left side of the inequality."""
        return self.level + (0.0 if x is self.at else vectors.dot(self.normal, x - self.at))

    def project(self, x: Tensor) -> Tensor:
        excess = self.excess(x)
        if not isinstance(excess, Tensor) and excess <= 0:
            return x
        length = vectors.quotient(vectors.positive(excess), self.normal_squared)
        return vectors.moved(x, -length, self.normal)


@dataclass(frozen=True, eq=False)
class Ball(ConvexSet):
    """{x : ‖x − centre‖ ≤ radius}. It is relaxed as the level set of ‖x − centre‖ − radius."""

    centre: Tensor
    radius: Scalar

    def __post_init__(self) -> None:
        checked("radius", self.radius, 0, allow_low=True)

    def project(self, x: Tensor) -> Tensor:
        centre = _broadcastable("Ball", self.centre, x)
        length, radius = vectors.distance(x, centre), parameter(self.radius, x)
        if (is_inside := length <= radius) is True:
            return x
        return vectors.between(
            centre, x, vectors.where(is_inside, 1.0, vectors.quotient(radius, length))
        )

    def relax(self, at: Tensor) -> Cut:
        offset = at - _broadcastable("Ball", self.centre, at)
        length = vectors.norm(offset)
        # Level and subgradient are both scaled by the length, which saves a pass over the image.
        return Cut(at, (length - parameter(self.radius, at)) * length, offset, length * length)


@dataclass(frozen=True)
class L1Ball(ConvexSet):
    """{x : ‖x‖₁ ≤ radius}, projected onto exactly by sorting, and relaxed by the sign of x."""

    radius: Scalar

    def __post_init__(self) -> None:
        checked("radius", self.radius, 0, allow_low=True)

    def project(self, x: Tensor) -> Tensor:
        sizes = (rows := vectors.as_rows(x)).abs().sort(descending=True).values
        counts = torch.arange(1, sizes.shape[1] + 1, dtype=x.dtype, device=x.device)
        excess = sizes.cumsum(1) - beside(parameter(self.radius, x), sizes)
        threshold = (excess / counts).amax(1, keepdim=True).clamp_min(0)
        return rows.where(threshold == 0, rows.sign() * (rows.abs() - threshold).relu()).view_as(x)

    def relax(self, at: Tensor) -> Cut:
        signs = at.sign()
        level = vectors.dot(signs, at) - parameter(self.radius, at)
        return Cut(at, level, signs, vectors.squared_norm(signs))


@dataclass(frozen=True)
class LevelSet(ConvexSet):
    """{x : function(x) ≤ 0} for a convex function; only relaxed methods can use it.

    Attributes
    ----------
    function
        Takes a tensor, which in a batch is one sample, and returns a scalar tensor.
    subgradient
        Returns a subgradient of `function`; by default autograd finds one.
    """

    function: Callable[[Tensor], Tensor]
    subgradient: Callable[[Tensor], Tensor] | None = None

    def project(self, x: Tensor) -> Tensor:
        raise InputError(
            "a LevelSet has no exact projection, which this solver needs; "
            "choose a relaxed method such as relaxed-cq, qu-xiu or li-extension"
        )

    def relax(self, at: Tensor) -> Cut:
        levels, normals = zip(*map(self._tangent, at if MODE.batch else [at]), strict=True)
        normal = torch.stack(normals) if MODE.batch else normals[0]
        return Cut(at, vectors.as_scalar(torch.stack(levels)), normal, vectors.squared_norm(normal))

    @torch.no_grad()
    def distance(self, x: Tensor) -> Scalar:
        """The distance to the half-space cut at `x`: a lower bound that is 0 only in the set."""
        cut = self.relax(x)
        outside = vectors.quotient(cut.level, vectors.root(cut.normal_squared))
        return vectors.where(
            cut.level <= 0, 0.0, vectors.where(cut.normal_squared == 0, math.inf, outside)
        )

    def _tangent(self, at: Tensor) -> tuple[Tensor, Tensor]:
        """The level and a subgradient."""
        if self.subgradient is not None:
            return torch.as_tensor(
                self.function(at), dtype=at.dtype, device=at.device
            ), self.subgradient(at)
        is_tracked = torch.is_grad_enabled() and getattr(self.function(at), "requires_grad", False)
        with torch.inference_mode(False), torch.enable_grad():
            point = (at if is_tracked else at.detach()).clone().requires_grad_()
            level = self.function(point)
            if not (isinstance(level, Tensor) and level.requires_grad and level.numel() == 1):
                raise InputError(
                    "autograd cannot differentiate this level function; return one scalar "
                    "computed with torch, or give LevelSet a subgradient"
                )
            (normal,) = torch.autograd.grad(level, point, create_graph=is_tracked)
        return level if is_tracked else level.detach(), normal


def _broadcastable(name: str, value: Tensor, x: Tensor) -> Tensor:
    """`value` in the dtype of `x`, refusing a shape that would enlarge `x` by broadcasting."""
    if value.shape != x.shape:
        try:
            value.expand_as(x)
        except RuntimeError:
            raise InputError(
                f"a {name} of shape {tuple(value.shape)} cannot hold points of shape "
                f"{tuple(x.shape)}; shape C like x, and Q like Ax"
            ) from None
    return value.to(x)
