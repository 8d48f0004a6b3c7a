"""Priors as the set C of a split feasibility problem."""

import copy
import math
from itertools import count

import torch
from torch import Tensor

from deblur.feasibility import vectors
from deblur.feasibility.operators.base import part_by_part
from deblur.feasibility.operators.gradient import gradient, gradient_adjoint
from deblur.feasibility.problems.product import EachSample
from deblur.feasibility.sets import ConvexSet, Values, as_real
from deblur.feasibility.vectors import MODE, Scalar
from deblur.ground.errors import InputError, require_between
from deblur.priors.learned import LearnedPrior
from deblur.priors.plug_and_play import Denoiser

_STEP = 1 / 8  # 1/‖∇‖².
_CHECK_EVERY, _MOST_STEPS = 4, 20_000


def total_variation(image: Tensor) -> float:
    """Σ|∇x| over a ``(..., C, H, W)`` or ``(H, W)`` image, with one magnitude for all channels."""
    return float(_magnitudes(_differences(image)).sum())


class TotalVariationBall(ConvexSet):
    """{x : Σ|∇x| ≤ radius}, with no difference taken across the image's edges.

    The projection is x − ∇ᵀu, where u minimises ½‖x − ∇ᵀu‖² + radius·max|u|: the dual approach of
    Fadili and Peyré, "Total variation projection with first order schemes". FISTA finds u from a
    warm start, until the duality gap bounds the error by `tolerance` times the distance moved.
    The result is always in the ball. The two parts of a complex image count as channels.
    """

    radius: Scalar

    def __init__(self, radius: Values, tolerance: float = 0.01) -> None:
        self._hold("radius", as_real("radius", radius))
        vectors.checked("radius", self.radius, 0, allow_low=True)
        self.tolerance = require_between("tolerance", tolerance, 0, 1)
        self._dual, self._samples = list[Tensor](), list[ConvexSet]()

    def restarted(self) -> ConvexSet:
        fresh = copy.copy(self)
        fresh._dual, fresh._samples = [], []
        return fresh

    def project(self, x: Tensor) -> Tensor:
        if x.ndim < 2:
            raise InputError(f"total variation is of images, not of shape {tuple(x.shape)}")
        _refuse_gradients("the projection onto a TotalVariationBall", x, self.radius)
        if MODE.batch:
            radii = (x.real.new_zeros(MODE.batch) + vectors.parameter(self.radius, x)).flatten()
            if len(self._samples) != len(x):
                self._samples[:] = (TotalVariationBall(float(r), self.tolerance) for r in radii)
            return EachSample(self._samples).project(x)
        if x.is_complex():
            planes = x[None] if x.ndim == 2 else x
            parts = torch.cat((planes.real, planes.imag), -3)
            return torch.complex(*self.project(parts).chunk(2, -3)).view_as(x)
        edges, radius = _differences(x), float(vectors.parameter(self.radius, x))
        if not _magnitudes(edges).sum() > radius:
            return x
        dual, bound = torch.zeros_like(edges), x.new_zeros(())
        if self._dual and all(
            getattr(self._dual[0], n) == getattr(dual, n) for n in _WARM_START_KEYS
        ):
            dual, bound = self._dual
        extrapolated = dual
        for n in count(1):
            moved = _differences(x - gradient_adjoint(extrapolated)).mul_(_STEP).add_(extrapolated)
            sizes = _magnitudes(moved)
            bound = _threshold(sizes, _STEP * radius, bound)
            former, dual = dual, moved.mul_((bound / sizes.clamp_min_(1e-30)).clamp_max_(1))
            extrapolated = dual.lerp(
                former, (1 - n) / (n + 2)
            )  # FISTA's momentum, (n − 1)/(n + 2).
            if n % _CHECK_EVERY == 0:
                found, is_close = self._primal(x, dual, float(bound))
                if is_close or n >= _MOST_STEPS:
                    break
        self._dual[:] = dual, bound
        return found

    def _primal(self, x: Tensor, dual: Tensor, bound: float) -> tuple[Tensor, bool]:
        """A feasible primal point, and whether the duality gap is within the tolerance."""
        change = gradient_adjoint(dual)
        found = x - change
        excess = total_variation(found) / max(float(self.radius), 1e-30)
        if excess > 1:
            found = found.mean((-2, -1), keepdim=True).lerp(found, 1 / excess)
        squared = vectors.squared_norm(found - x)
        dual_value = vectors.dot(change, x) - vectors.squared_norm(change) / 2 - self.radius * bound
        rounding = 20 * torch.finfo(x.dtype).eps * vectors.squared_norm(x - x.mean())
        return found, not squared - 2 * dual_value > self.tolerance**2 * squared + rounding


class Denoised(ConvexSet):
    """A denoiser's fixed points; one pass of it replaces the projection, as in plug-and-play.

    That set is not convex, so no theorem says that a solver converges on it.

    Attributes
    ----------
    level
        The noise deviation passed to the denoiser, for images of about [0, 1].
    denoiser
        A function ``(image, level)`` of ``(N, C, H, W)`` images, or an `nn.Module`, which is then
        in `state_dict`. By default the learned prior's, whose weights are fixed.
    """

    level: Scalar

    def __init__(self, level: Values, denoiser: Denoiser | None = None) -> None:
        self._hold("level", as_real("level", level))
        vectors.checked("level", self.level, 0)
        self._is_packaged = denoiser is None
        self.denoiser = _packaged_denoiser() if denoiser is None else denoiser

    def restarted(self) -> ConvexSet:
        if not self._is_packaged:
            return self
        fresh = copy.copy(self)
        fresh.denoiser = _packaged_denoiser()
        return fresh

    def project(self, x: Tensor) -> Tensor:
        if x.is_complex() and self._is_packaged:
            return part_by_part(self.project, x)
        if x.ndim < 2:
            raise InputError(f"a denoiser takes images, not shape {tuple(x.shape)}")
        return self.denoiser(x.reshape(-1, *x[None].shape[-3:]), self.level).reshape(x.shape)  # type: ignore[arg-type]


def _packaged_denoiser() -> Denoiser:
    denoise = LearnedPrior().denoiser()

    def without_gradients(images: Tensor, level: float) -> Tensor:
        _refuse_gradients(
            "the packaged denoiser, which turns the image at each call,", images, level
        )
        return denoise(images, level)

    return without_gradients


def _refuse_gradients(what: str, *values: Scalar) -> None:
    if torch.is_grad_enabled() and any(getattr(each, "requires_grad", False) for each in values):
        raise InputError(f"{what} is not differentiable; detach its input, or use another set")


_WARM_START_KEYS = ("shape", "dtype", "device")


def _differences(image: Tensor) -> Tensor:
    edges = gradient(image)
    edges[0, ..., -1, :] = edges[1, ..., -1] = 0
    return edges


def _magnitudes(edges: Tensor) -> Tensor:
    squares = torch.addcmul(edges[0].square(), edges[1], edges[1])
    return (squares.sum(-3, keepdim=True) if squares.ndim > 2 else squares).sqrt_()


def _threshold(sizes: Tensor, total: float, guess: Tensor) -> Tensor:
    """The level above which `sizes` sum to `total`, by Newton's method on a convex function."""
    level = guess.minimum(sizes.max() * (1 - 1e-4))
    for _ in range(60):
        above = (sizes - level).relu_()
        step = (above.sum() - total) / above.sign_().sum().clamp_min(1)
        former, level = level, (level + step).clamp_min(0)
        if math.isclose(former, level, rel_tol=1e-4) or not step.isfinite():
            break
    return level
