"""Closed convex sets, with exact projections and half-space relaxations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from deblur.feasibility import vectors
from deblur.feasibility.vectors import MODE, Scalar, beside, checked, parameter
from deblur.ground.errors import InputError

Values = Tensor | ArrayLike


class ConvexSet(nn.Module, ABC):
    """A closed convex set. A subclass needs only `project`.

    It is an `nn.Module`, so a network or parameter in it is trained, moved and saved with a model.
    """

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        made = super().__new__(cls)
        nn.Module.__init__(made)  # So that a subclass need not.
        return made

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

    def restarted(self) -> "ConvexSet":
        """The set for one solve's own use: a copy, if `project` remembers its earlier calls."""
        return self

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={x:g}" for name, x in vars(self).items() if isinstance(x, float))

    def _hold(self, name: str, value: Any) -> None:
        """A tensor follows the module's device, but only a parameter is saved."""
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value, persistent=False)
        else:
            setattr(self, name, value)


class WholeSpace(ConvexSet):
    """No constraint."""

    def __init__(self) -> None:
        pass

    def project(self, x: Tensor) -> Tensor:
        return x


class Point(ConvexSet):
    """The set that holds `value` alone."""

    value: Tensor

    def __init__(self, value: Values) -> None:
        self._hold("value", _as_tensor("value", value))

    def project(self, x: Tensor) -> Tensor:
        return _broadcastable("Point", self.value, x).expand_as(x)


class Box(ConvexSet):
    """{x : lower ≤ x ≤ upper}, entry by entry. None or an infinity leaves a side open.

    Its points are real, so a complex one loses its imaginary part.
    """

    lower: Scalar
    upper: Scalar

    def __init__(self, lower: Values | None = 0.0, upper: Values | None = 1.0) -> None:
        self._hold("lower", as_real("lower", -math.inf if lower is None else lower))
        self._hold("upper", as_real("upper", math.inf if upper is None else upper))
        low, high = (torch.as_tensor(each, device="cpu") for each in (self.lower, self.upper))
        if any(1 != m != n != 1 for m, n in zip(low.shape[::-1], high.shape[::-1], strict=False)):
            raise InputError(f"bounds of shapes {tuple(low.shape)} and {tuple(high.shape)} differ")
        if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
            raise InputError("the box is empty; lower must not exceed upper")

    def project(self, x: Tensor) -> Tensor:
        lower, upper = (
            _broadcastable("Box", each, x.real) if isinstance(each, Tensor) else each
            for each in (self.lower, self.upper)
        )
        return x.real.clamp_min(lower).clamp_max(upper).to(x.dtype)


class HalfSpace(ConvexSet):
    """{x : ⟨normal, x⟩ ≤ offset}."""

    normal: Tensor
    offset: Scalar

    def __init__(self, normal: Values, offset: Values) -> None:
        self._hold("normal", _as_tensor("normal", normal))
        self._hold("offset", as_real("offset", offset))
        if vectors.anywhere(self.offset < 0) and not self.normal.any():
            raise InputError("the half-space is empty; its normal is zero and its offset negative")

    def project(self, x: Tensor) -> Tensor:
        return self.relax(x).project(x)

    def relax(self, at: Tensor) -> "Cut":
        normal = _broadcastable("HalfSpace", self.normal, at).expand_as(at)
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

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        return object.__new__(
            cls
        )  # It lasts for one iteration, which a module's set-up would slow.

    def excess(self, x: Tensor) -> Scalar:
        """The left side of the inequality."""
        return self.level + (0.0 if x is self.at else vectors.dot(self.normal, x - self.at))

    def project(self, x: Tensor) -> Tensor:
        excess = self.excess(x)
        if not isinstance(excess, Tensor) and excess <= 0:
            return x
        length = vectors.quotient(vectors.positive(excess), self.normal_squared)
        return vectors.moved(x, -length, self.normal)


class Ball(ConvexSet):
    """{x : ‖x − centre‖ ≤ radius}. It is relaxed as the level set of ‖x − centre‖ − radius."""

    centre: Tensor
    radius: Scalar

    def __init__(self, centre: Values, radius: Values) -> None:
        self._hold("centre", _as_tensor("centre", centre))
        self._hold("radius", as_real("radius", radius))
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


class L1Ball(ConvexSet):
    """{x : ‖x‖₁ ≤ radius}, projected onto exactly by sorting, and relaxed by the sign of x."""

    radius: Scalar

    def __init__(self, radius: Values) -> None:
        self._hold("radius", as_real("radius", radius))
        checked("radius", self.radius, 0, allow_low=True)

    def project(self, x: Tensor) -> Tensor:
        sizes = (rows := vectors.as_rows(x)).abs().sort(descending=True).values
        counts = torch.arange(1, sizes.shape[1] + 1, dtype=sizes.dtype, device=x.device)
        excess = sizes.cumsum(1) - beside(parameter(self.radius, x), sizes)
        threshold = (excess / counts).amax(1, keepdim=True).clamp_min(0)
        return rows.where(threshold == 0, rows.sgn() * (rows.abs() - threshold).relu()).view_as(x)

    def relax(self, at: Tensor) -> Cut:
        signs = at.sgn()
        level = vectors.dot(signs, at) - parameter(self.radius, at)
        return Cut(at, level, signs, vectors.squared_norm(signs))


class LevelSet(ConvexSet):
    """{x : function(x) ≤ 0} for a convex function; only relaxed methods can use it.

    Attributes
    ----------
    function
        Takes a tensor, which in a batch is one sample, and returns a scalar tensor.
    subgradient
        Returns a subgradient of `function`. By default autograd finds one; at a kink where that is
        not a number, as a norm's may be at 0, the tangent is taken just beside the kink.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        subgradient: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.function, self.subgradient = function, subgradient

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
        """The value at `at` of an affine function below `function`, and its gradient."""
        level, normal = self._linearised(at)
        is_smooth = normal.isfinite().all()
        if at.is_cpu and (is_smooth or not at.isfinite().all()):  # A device would have to wait.
            return level, normal
        # By convexity the tangent at any other point lies below the function too.
        size = at.detach().abs().max()
        reach = torch.finfo(at.dtype).eps ** 0.75 * size.where(size > 0, 1)
        shift = reach * vectors.noise_like(at, seed=0).abs()
        beside_level, beside_normal = self._linearised(at + shift)
        if at.is_cpu and not beside_normal.isfinite().all():
            raise InputError(
                "the level function has no finite subgradient at or beside the iterate; start "
                "inside its domain, or give LevelSet a subgradient that is defined everywhere"
            )
        beside_level = beside_level - (beside_normal.real * shift).sum()
        if at.is_cpu:
            return beside_level, beside_normal
        return level.where(is_smooth, beside_level), normal.where(is_smooth, beside_normal)

    def _linearised(self, at: Tensor) -> tuple[Tensor, Tensor]:
        if self.subgradient is not None:
            return (
                torch.as_tensor(self.function(at), dtype=at.real.dtype, device=at.device),
                torch.as_tensor(self.subgradient(at), dtype=at.dtype, device=at.device),
            )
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


def as_real(name: str, value: Values) -> Scalar:
    """A float, or a tensor if it is one or has several values."""
    values = _as_tensor(name, value)
    if values.is_complex():
        raise InputError(f"{name} must be real")
    return values if isinstance(value, Tensor) or values.ndim else float(values)


def _as_tensor(name: str, value: Values) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if (array := np.asarray(value)).dtype.kind not in "biufc":
        raise InputError(f"{name} must be a number, an array or a tensor, not {value!r:.40}")
    kind = array.dtype.type if array.dtype.kind in "fc" else np.float64
    return torch.from_numpy(array.astype(kind, order="C"))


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
    if value.is_complex() and not x.is_complex():
        raise InputError(f"a complex {name} cannot hold real points; start from a complex tensor")
    return value.to(x)
