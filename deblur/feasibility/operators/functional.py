"""An operator from a user's functions, and the dot-product test of an adjoint."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from deblur.feasibility import vectors
from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.vectors import Scalar, noise_like
from deblur.ground.errors import InputError


class Operator(LinearOperator):
    """The operator that a function x ↦ Ax makes, with a function y ↦ Aᵀy or else by autograd.

    Parameters
    ----------
    like
        With no `adjoint`: an input, for its shape, and for whether inputs are real or complex.

    Examples
    --------
    >>> differences = Operator(lambda x: x.diff(), like=torch.zeros(3))
    >>> differences.adjoint(torch.tensor([1.0, 0.0]))
    tensor([-1.,  1.,  0.])
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        like: Tensor | None = None,
    ) -> None:
        super().__init__()
        self._forward, self._adjoint = forward, adjoint
        self._like = None if like is None else like.detach().new_zeros(()).expand_as(like)
        if adjoint is None:
            if like is None or not (like.is_floating_point() or like.is_complex()):
                raise InputError("give the adjoint, or an input of floats as like= for autograd")
            self._axes_lost = like.ndim - _linear_image(forward, like).ndim

    def forward(self, x: Tensor) -> Tensor:
        return self._forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._adjoint is not None:
            return self._adjoint(y)
        assert self._like is not None
        batch = y.shape[: max(0, y.ndim + self._axes_lost - self._like.ndim)]
        is_tracked = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            dtype = y.dtype.to_complex() if self._like.is_complex() else y.dtype.to_real()
            x = torch.zeros(*batch, *self._like.shape, dtype=dtype, device=y.device)
            is_tracked = is_tracked and (y.requires_grad or self._forward(x).requires_grad)
            image = self._forward(x.requires_grad_())
            if image.shape != y.shape:
                raise InputError(
                    f"the operator gives shape {tuple(image.shape)}, not {tuple(y.shape)}; check "
                    "its like="
                )
            if y.is_complex() and not image.is_complex():
                raise InputError(
                    "the operator's like= is real; give a complex one for complex data"
                )
            weights = (y.clone() if y.is_inference() else y.contiguous()).to(image.dtype)
            return torch.autograd.grad(image, x, weights, create_graph=is_tracked)[0]

    def norm(self, like: Tensor | None = None) -> Scalar:
        return super().norm(self._like if like is None else like)


def _linear_image(function: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Of some input. Autograd's adjoint is right only for a linear function that it can follow."""
    with torch.inference_mode(False), torch.enable_grad():
        first, second = noise_like(like, 0), noise_like(like, 1)
        try:
            image = function(first.clone().requires_grad_())
        except RuntimeError as error:
            raise InputError(
                f"autograd cannot follow the operator ({error}); give its adjoint"
            ) from error
    if not (isinstance(image, Tensor) and image.requires_grad):
        raise InputError(
            "autograd cannot follow the operator; write it in torch, or give its adjoint"
        )
    with torch.no_grad():
        gap = function(first - 2 * second) - (image - 2 * function(second))
        if gap.norm() > torch.finfo(like.dtype).eps ** 0.4 * image.norm():
            raise InputError("the operator is not linear; take any bias or activation out of it")
    return image


@torch.no_grad()
def check_adjoint(operator: LinearOperator, like: Tensor, tolerance: float | None = None) -> float:
    """Test that ⟨Ax, y⟩ = ⟨x, Aᵀy⟩ for random x and y; of complex ones, the real parts.

    Parameters
    ----------
    like
        An input, for its shape, dtype and device.
    tolerance
        The largest relative mismatch allowed; by default the square root of the dtype's epsilon.

    Returns
    -------
    The worst relative mismatch of three trials. `AssertionError` is raised if it is too large.
    """
    limit = math.sqrt(torch.finfo(like.dtype).eps) if tolerance is None else tolerance
    worst = 0.0
    for seed in (0, 2, 4):
        x = noise_like(like, seed)
        image = operator(x)
        y = noise_like(image, seed + 1)
        back = operator.adjoint(y)
        if back.shape != x.shape:
            raise AssertionError(f"the adjoint gives shape {back.shape} for inputs of {x.shape}")
        # Against unit noise, a product's typical size is the other factor's norm.
        typical = vectors.norm(image) + vectors.norm(back)
        gap = abs(float(vectors.dot(image, y) - vectors.dot(x, back)))
        mismatch = float(vectors.quotient(gap, typical))
        if not mismatch <= limit:
            raise AssertionError(f"⟨Ax, y⟩ and ⟨x, Aᵀy⟩ differ by {mismatch:.2g} of their size")
        worst = max(worst, mismatch)
    return worst
