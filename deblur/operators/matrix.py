"""Dense and sparse matrices as operators."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from deblur.devices import without_autocast
from deblur.errors import InputError
from deblur.operators.base import LinearOperator, as_norm
from deblur.vectors import MODE, Scalar


class Matrix(LinearOperator):
    """Multiplication of vectors, or of batches ``(..., N)`` of them, by an M×N matrix.

    The matrix may be a dense or sparse tensor, a SciPy sparse matrix, an array or nested lists.
    It is applied in the dtype of its input.
    """

    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo()
            indices = torch.from_numpy(np.stack((entries.row, entries.col)))
            matrix = torch.sparse_coo_tensor(
                indices, entries.data, entries.shape, device="cpu", check_invariants=True
            )
        elif not isinstance(matrix, Tensor):
            matrix = torch.from_numpy(np.array(matrix))
        if matrix.ndim != 2 or matrix.is_complex():
            raise InputError(f"a matrix must be real and 2-D, not of shape {tuple(matrix.shape)}")
        if matrix.layout != torch.strided:
            matrix = matrix.to_sparse_coo().coalesce()
        if isinstance(matrix, nn.Parameter):
            self.matrix = matrix
        else:
            self.register_buffer("matrix", matrix if matrix.is_floating_point() else matrix.float())

    def forward(self, x: Tensor) -> Tensor:
        return _multiply(self.matrix, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _multiply(self.matrix.t(), y)

    def norm(self, like: Tensor | None = None) -> Scalar:
        """The largest singular value: exact if dense, by power iteration if sparse."""
        if self.matrix.is_sparse:
            return super().norm(
                self.matrix.values().new_empty(*MODE.batch[:1], self.matrix.shape[1])
            )
        largest = torch.linalg.matrix_norm(self.matrix.cpu().double(), 2)
        return as_norm(
            largest.to(self.matrix if like is None else like) if MODE.keeps_tensors else largest
        )


def _multiply(matrix: Tensor, vectors: Tensor) -> Tensor:
    if torch.is_autocast_enabled("cuda" if vectors.is_cuda else "cpu"):
        with without_autocast():
            return _multiply(matrix, vectors)
    rows, columns = matrix.shape
    if vectors.shape[-1:] != (columns,):
        raise InputError(f"expected vectors of length {columns}, not shape {tuple(vectors.shape)}")
    product = matrix.to(vectors.dtype) @ vectors.reshape(-1, columns).T
    return product.T.reshape(*vectors.shape[:-1], rows)
