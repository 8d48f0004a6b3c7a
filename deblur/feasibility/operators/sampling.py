"""What a sensor keeps of an image: some of its pixels, or the means of larger ones."""

from operator import index

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from deblur.feasibility.operators.base import LinearOperator, as_norm, in_precision_of
from deblur.feasibility.vectors import MODE, Scalar, as_rows
from deblur.ground.errors import InputError


class Mask(LinearOperator):
    """Multiplication by `weights`, which broadcast against the image: false or 0 makes a hole.

    They may be complex, as a coil's sensitivities are.
    """

    weights: Tensor

    def __init__(self, weights: Tensor | ArrayLike) -> None:
        super().__init__()
        values = weights if isinstance(weights, Tensor) else torch.from_numpy(np.array(weights))
        if not values.numel() or not values.isfinite().all():
            raise InputError("a mask's weights must be finite")
        if isinstance(values, nn.Parameter):
            self.weights = values
        else:
            self.register_buffer("weights", values)

    def forward(self, x: Tensor) -> Tensor:
        return x * self._weights_for(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return y * self._weights_for(y).conj()

    def _weights_for(self, x: Tensor) -> Tensor:
        sides = zip(self.weights.shape[::-1], x.shape[::-1], strict=False)
        if self.weights.ndim > x.ndim or any(own not in (1, side) for own, side in sides):
            raise InputError(
                f"a mask of shape {tuple(self.weights.shape)} does not fit shape {tuple(x.shape)}"
            )
        return in_precision_of(self.weights, x)

    def norm(self, like: Tensor | None = None) -> Scalar:
        """The largest weight."""
        sizes = self.weights.abs() if self.weights.is_complex() else self.weights
        sizes = (sizes.double() if like is None else sizes.to(like.real)).abs()
        is_each = like is not None and MODE.batch and sizes.ndim == like.ndim and len(sizes) > 1
        return as_norm(as_rows(sizes).amax(1) if is_each else sizes.amax())


class Identity(LinearOperator):
    """It costs nothing, and counts as no call."""

    is_counted = False

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def norm(self, like: Tensor | None = None) -> Scalar:
        return 1.0


class Downsample(LinearOperator):
    """The mean of each square of `factor` pixels a side, as a coarser sensor would record it.

    Examples
    --------
    >>> Downsample(2)(torch.arange(8.0).reshape(2, 4))
    tensor([[2.5000, 4.5000]])
    """

    def __init__(self, factor: int) -> None:
        super().__init__()
        if not hasattr(factor, "__index__") or factor < 1:
            raise InputError(f"the factor must be a positive whole number, not {factor!r}")
        self.factor = index(factor)

    def forward(self, x: Tensor) -> Tensor:
        n = self.factor
        if x.ndim < 2 or x.shape[-2] % n or x.shape[-1] % n:
            raise InputError(f"crop shape {tuple(x.shape)} to a multiple of {n} pixels each way")
        rows = torch.unflatten(x, -2, (-1, n)).sum(-2)
        return torch.unflatten(rows, -1, (-1, n)).sum(-1) / n**2

    def adjoint(self, y: Tensor) -> Tensor:
        n, (*batch, height, width) = self.factor, y.shape
        spread = (y / n**2)[..., None, :, None].expand(*batch, height, n, width, n)
        return spread.reshape(*batch, height * n, width * n)

    def norm(self, like: Tensor | None = None) -> Scalar:
        """1 / factor."""
        return 1 / self.factor

    def extra_repr(self) -> str:
        return str(self.factor)
