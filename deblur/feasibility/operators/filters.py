"""Operators that state a deconvolution as a split feasibility problem."""

from torch import Tensor

from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.operators.fourier import apply_filter


class Filter(LinearOperator):
    """Multiplication of the half spectrum of the last `dims` dimensions by `response`."""

    def __init__(self, response: Tensor, dims: int) -> None:
        super().__init__()
        self.response, self.dims = response, dims

    def forward(self, x: Tensor) -> Tensor:
        return apply_filter(x, self.response, self.dims)

    def adjoint(self, y: Tensor) -> Tensor:
        return apply_filter(y, self.response.conj(), self.dims)

    def norm(self, like: Tensor | None = None) -> float:
        return float(self.response.abs().max())


class Bounded(LinearOperator):
    """An operator with a known `bound` on its norm, which spares the power iteration."""

    def __init__(self, inner: LinearOperator, bound: float) -> None:
        super().__init__()
        self.inner, self.bound = inner, bound

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y)

    def norm(self, like: Tensor | None = None) -> float:
        return self.bound
