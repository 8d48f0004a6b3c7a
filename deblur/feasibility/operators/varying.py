"""Spatially varying blur, as an interpolation between convolutions."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur.feasibility.kernels import KernelLike, as_kernel, centred, require_fit, trimmed
from deblur.feasibility.operators.base import LinearOperator, part_by_part
from deblur.feasibility.operators.fourier import (
    Shape,
    from_spectrum,
    to_spectrum,
    transfer_function,
)
from deblur.feasibility.operators.frame import Frame, widened
from deblur.feasibility.vectors import MODE, Scalar
from deblur.ground.devices import without_autocast
from deblur.ground.errors import InputError

_MOST_STORED_PIXELS = 8_000_000  # Over all kernels, at about 8 bytes each.


class VaryingBlur(LinearOperator):
    """Σ wₖ · (kₖ ∗ x): each pixel of the result mixes what a few kernels would give there.

    Parameters
    ----------
    kernels
        Each as for `Blur`; they may differ in size.
    weights
        ``(len(kernels), rows, columns)``: a map for each, at any resolution. Its values hold at
        the centres of even cells, with linear interpolation between. The maps are scaled so that
        together they are 1 everywhere.
    shape, boundary
        As for `Blur`.

    Examples
    --------
    >>> blur = VaryingBlur(["box:size=1", "box:size=3"], [[[1, 0]], [[0, 1]]], shape=(8, 8))
    >>> blur.kernel_at(4, 0).shape, blur.kernel_at(4, 7).shape
    (torch.Size([1, 1]), torch.Size([3, 3]))
    """

    kernels: Tensor
    weights: Tensor

    def __init__(
        self,
        kernels: Sequence[KernelLike] | Tensor,
        weights: Tensor | NDArray[Any] | Sequence[Any],
        shape: Shape,
        boundary: str = "reflect",
    ) -> None:
        super().__init__()
        parts = [as_kernel(kernel) for kernel in kernels]
        maps = (
            weights if isinstance(weights, Tensor) else torch.from_numpy(np.array(weights, float))
        )
        if len(shape) != 2 or maps.ndim != 3 or len(maps) != len(parts) or not maps.numel():
            raise InputError(
                f"give a (height, width) and one 2-D map of weights for each of the {len(parts)} "
                f"kernels, not {tuple(shape)} and {tuple(maps.shape)}"
            )
        if not (maps.isfinite().all() and maps.min() >= 0 and maps.sum(0).min() > 0):
            raise InputError("weights must not be negative, and some must be positive everywhere")
        sides = [max(part.shape[dim] for part in parts) for dim in (0, 1)]
        self.register_buffer("kernels", torch.stack([centred(part, *sides) for part in parts]))
        self.register_buffer("weights", (maps / maps.sum(0)).to(self.kernels))
        require_fit(self.kernels[0], shape)
        self._frame = Frame(shape, sides, boundary)
        self.shape, self.boundary = (int(shape[0]), int(shape[1])), boundary

    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return part_by_part(self.forward, x)
        frame = self._frame
        spectrum = to_spectrum(frame.extend(x := widened(x)))
        parts = (
            weight * frame.keep(from_spectrum(spectrum * transfer, frame.canvas))
            for weight, transfer in self._parts(x)
        )
        return sum(parts, x.new_zeros(()))

    def adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return part_by_part(self.adjoint, y)
        frame = self._frame
        frame.keep_adjoint(y := widened(y))  # Checks its shape, which weights would stretch.
        parts = (to_spectrum(frame.keep_adjoint(w * y)) * t.conj() for w, t in self._parts(y))
        return frame.extend_adjoint(from_spectrum(sum(parts, y.new_zeros(())), frame.canvas))

    def norm(self, like: Tensor | None = None) -> Scalar:
        """‖A‖, by power iteration."""
        return super().norm(self.kernels.new_empty(*MODE.batch[:1], *self.shape))

    def weights_in(self, window: tuple[range, range], which: int | slice = slice(None)) -> Tensor:
        """The maps at these rows and columns of the image."""
        return self.stretched(self.weights[which], window)

    @without_autocast()
    def stretched(self, maps: Tensor, window: tuple[range, range]) -> Tensor:
        """Any maps of the weights' resolution, at these rows and columns of the image."""
        down, along = self._interpolations(window)
        used = along.any(0)
        return down @ maps[..., used] @ along[:, used].T

    def _interpolations(self, window: tuple[range, range]) -> list[Tensor]:
        axes = zip(window, self.shape, self.weights.shape[1:], strict=True)
        return [
            _interpolation(places, length, cells, self.weights) for places, length, cells in axes
        ]

    def kernel_at(self, row: int, column: int) -> Tensor:
        """The one kernel that the mixture comes to at a pixel."""
        weights = self.weights_in((range(row, row + 1), range(column, column + 1)))
        return trimmed((weights * self.kernels).sum(0))

    def central_kernel(self) -> Tensor:
        """That at the middle of the frame."""
        return self.kernel_at(self.shape[0] // 2, self.shape[1] // 2)

    def mean_kernel(self) -> Tensor:
        """Over the whole frame."""
        return trimmed((self.weights.mean((1, 2), keepdim=True) * self.kernels).sum(0))

    def extra_repr(self) -> str:
        sizes = f"kernels={tuple(self.kernels.shape)}, shape={self.shape}"
        return f"{sizes}, boundary={self.boundary!r}"

    def _parts(self, like: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
        """Each kernel's weight map and half spectrum; one at a time, if all together are large."""
        is_trained = self.kernels.requires_grad or self.weights.requires_grad
        is_large = len(self.kernels) * math.prod(self.shape) > _MOST_STORED_PIXELS
        if is_trained or is_large or not like.is_cpu:
            return self._each_part(like)
        return self._remembered_parts(like, lambda: list(self._each_part(like)))

    def _each_part(self, like: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        rows, columns = (range(n) for n in self.shape)
        if self.boundary == "valid":
            rows, columns = self._frame.window
        for index, kernel in enumerate(self.kernels.to(like.dtype)):
            weight = self.weights_in((rows, columns), index).to(like.dtype)
            yield weight, transfer_function(kernel, self._frame.canvas)


def _interpolation(places: range, length: int, cells: int, like: Tensor) -> Tensor:
    """The linear interpolation matrix from the centres of an axis's cells to some of its pixels."""
    pixels = torch.arange(places.start, places.stop, places.step, device=like.device).to(like)
    where = ((pixels + 0.5) * cells / length - 0.5).clamp(0, cells - 1)
    return (1 - (where[:, None] - torch.arange(cells, device=like.device)).abs()).clamp_min(0)
