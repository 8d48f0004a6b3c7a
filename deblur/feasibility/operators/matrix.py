"""Dense and sparse matrices as operators."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from deblur.feasibility.operators.base import LinearOperator, as_norm, part_by_part
from deblur.feasibility.vectors import MODE, Scalar, writes
from deblur.ground.devices import without_autocast
from deblur.ground.errors import InputError


class Matrix(LinearOperator):
    """Multiplication of vectors, or of batches ``(..., N)`` of them, by an M×N matrix.

    The matrix may be a dense or sparse tensor, a SciPy sparse matrix, an array or nested lists,
    real or complex. It is applied in the precision of its input.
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
        if matrix.ndim != 2:
            raise InputError(f"a matrix must be 2-D, not of shape {tuple(matrix.shape)}")
        if matrix.layout != torch.strided and not isinstance(matrix, nn.Parameter):
            matrix = matrix.to_sparse_coo().coalesce()
        if isinstance(matrix, nn.Parameter):
            self.matrix = matrix
        else:
            is_whole = not (matrix.is_floating_point() or matrix.is_complex())
            self.register_buffer("matrix", matrix.float() if is_whole else matrix)
        self._sparse: _Sparse | None = None

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(x, is_adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(y, is_adjoint=True)

    def norm(self, like: Tensor | None = None) -> Scalar:
        """The largest singular value: exact if dense, by power iteration if sparse."""
        matrix = self.matrix
        dtype, device = matrix.dtype, matrix.device
        vectors = torch.empty(*MODE.batch[:1], matrix.shape[1], dtype=dtype, device=device)
        if matrix.layout != torch.strided:
            return super().norm(vectors)

        def compute() -> Scalar:
            exact = matrix.cpu().to(torch.promote_types(dtype, torch.float64))
            return as_norm(torch.linalg.matrix_norm(exact, 2))

        largest = self._remembered_norm(vectors, compute)
        like = vectors if like is None else like
        return largest.to(like.real) if isinstance(largest, Tensor) else largest

    def _multiply(self, vectors: Tensor, is_adjoint: bool) -> Tensor:
        matrix = self.matrix
        if torch.is_autocast_enabled("cuda" if vectors.is_cuda else "cpu"):
            with without_autocast():
                return self._multiply(vectors, is_adjoint)
        rows, columns = matrix.shape[::-1] if is_adjoint else matrix.shape
        if vectors.shape[-1:] != (columns,):
            raise InputError(
                f"expected vectors of length {columns}, not shape {tuple(vectors.shape)}"
            )
        if matrix.is_complex():
            vectors = vectors.to(vectors.dtype.to_complex())
        elif vectors.is_complex():
            return part_by_part(lambda part: self._multiply(part, is_adjoint), vectors)
        if matrix.is_sparse and not matrix.requires_grad:
            if self._sparse is None or not self._sparse.stands_for(matrix, vectors.dtype):
                self._sparse = _Sparse(matrix, vectors.dtype)
            return self._sparse.times(vectors, is_adjoint)
        matrix = (matrix.t().conj() if is_adjoint else matrix).to(vectors.dtype)
        if vectors.ndim == 1 and not matrix.is_sparse:
            return matrix @ vectors
        return (matrix @ vectors.reshape(-1, columns).T).T.reshape(*vectors.shape[:-1], rows)


class _Sparse:
    """A sparse matrix and its adjoint, each sorted by rows once.

    On the CPU they are SciPy's: torch's COO product is forty times slower, and its CSR is in beta.
    """

    def __init__(self, matrix: Tensor, dtype: torch.dtype) -> None:
        self._source, self._dtype = matrix, dtype
        self._values = matrix.coalesce().values()  # Held, so that no others get their address.
        self._writes = writes(self._values)

    def stands_for(self, matrix: Tensor, dtype: torch.dtype) -> bool:
        values, then = matrix.coalesce().values(), (self._values.data_ptr(), self._writes)
        return dtype == self._dtype and (values.data_ptr(), writes(values)) == then

    def times(self, vectors: Tensor, is_adjoint: bool) -> Tensor:
        if vectors.requires_grad and torch.is_grad_enabled():
            product: Tensor = _SparseProduct.apply(vectors, self, is_adjoint)
            return product
        matrix = self._both[is_adjoint]
        if not vectors.is_cpu:
            columns: Tensor = matrix @ vectors.reshape(-1, vectors.shape[-1]).T
            return columns.T.reshape(*vectors.shape[:-1], -1)
        values = vectors.numpy(force=True)
        found = (matrix @ values.reshape(-1, values.shape[-1]).T).T
        return torch.from_numpy(np.ascontiguousarray(found).reshape(*values.shape[:-1], -1))

    @cached_property
    def _both(self) -> tuple[Any, Any]:
        with torch.inference_mode(False):
            matrix = self._source.to(self._dtype).coalesce()
            if not matrix.is_cpu:
                return matrix, matrix.t().conj_physical().coalesce()
        places = tuple(matrix.indices().int().numpy())
        rows = scipy.sparse.csr_array((matrix.values().numpy(), places), shape=matrix.shape)
        return rows, rows.T.conj().tocsr()


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, vectors: Tensor, matrix: _Sparse, is_adjoint: bool) -> Tensor:
        context.matrix, context.is_adjoint = matrix, is_adjoint
        return matrix.times(vectors, is_adjoint)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.matrix.times(gradient, not context.is_adjoint), None, None
