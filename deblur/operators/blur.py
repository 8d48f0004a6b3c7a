"""Convolution by FFT, under four models of what lies beyond the frame."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from deblur.errors import InputError, require_choice
from deblur.kernels import KernelLike, as_kernel, require_fit
from deblur.operators.base import LinearOperator
from deblur.operators.fourier import (
    Shape,
    apply_filter,
    fast_length,
    plane_shape,
    transfer_function,
)

BOUNDARIES = ("circular", "valid", "reflect", "zero")


class Blur(LinearOperator):
    """True convolution of ``(..., H, W)`` images with one kernel.

    Parameters
    ----------
    kernel
        A 2-D tensor, array or spec, centred at index ``size // 2`` and not rescaled.
        An `nn.Parameter` is learnable.
    shape
        Height and width of the sharp images.
    boundary
        ``"circular"`` wraps round, ``"reflect"`` mirrors (repeating the edge pixel, as
        `scipy.ndimage` does), ``"zero"`` is black outside, and ``"valid"`` keeps only the
        pixels that need no assumption, so that its output is smaller.

    Examples
    --------
    >>> blur = Blur("box:size=3", shape=(8, 8), boundary="valid")
    >>> blur(torch.ones(3, 8, 8)).shape
    torch.Size([3, 6, 6])
    """

    kernel: Tensor

    def __init__(self, kernel: KernelLike, shape: Shape, boundary: str = "circular") -> None:
        super().__init__()
        if len(shape) != 2:
            raise InputError(f"shape must be (height, width), not {tuple(shape)}")
        self.shape = (int(shape[0]), int(shape[1]))
        self.boundary = require_choice("boundary", boundary, BOUNDARIES)
        values = as_kernel(kernel)
        require_fit(values, self.shape)
        if isinstance(values, nn.Parameter):
            self.kernel = values
        else:
            self.register_buffer("kernel", values.clone())
        self._cache: tuple[tuple[object, ...], Tensor, Tensor] | None = None

        # Every model is: extend the image, convolve circularly on a canvas, keep a window.
        sides = list(zip(self.shape, values.shape, strict=True))
        extended = boundary in ("reflect", "zero")
        self._margins = [((k - 1) // 2, k // 2) if extended else (0, 0) for _, k in sides]
        if boundary == "circular":
            self._canvas, self._window = self.shape, [slice(0, n) for n in self.shape]
        else:
            lengths = [(n + k - 1 if extended else n, k) for n, k in sides]
            self._canvas = (fast_length(lengths[0][0]), fast_length(lengths[1][0]))
            self._window = [slice((k - 1) // 2, n - k // 2) for n, k in lengths]

    def forward(self, x: Tensor) -> Tensor:
        _require_images(x, self.shape)
        if self.boundary == "reflect":
            for dim in (-2, -1):
                x = x.index_select(dim, self._mirrored(dim, x))
        rows, columns = self._window
        corner = [before if self.boundary == "zero" else 0 for before, _ in self._margins]
        return apply_filter(self._on_canvas(x, corner), self.transfer(x))[..., rows, columns]

    def adjoint(self, y: Tensor) -> Tensor:
        _require_images(y, tuple(side.stop - side.start for side in self._window))
        canvas = self._on_canvas(y, [side.start for side in self._window])
        x = apply_filter(canvas, self.transfer(y).conj())
        for dim in (-2, -1):
            if self.boundary == "reflect":
                sources = self._mirrored(dim, x)
                folded = torch.zeros_like(x.narrow(dim, 0, self.shape[dim]))
                x = folded.index_add(dim, sources, x.narrow(dim, 0, len(sources)))
            else:
                x = x.narrow(dim, self._margins[dim][0], self.shape[dim])
        return x

    def norm(self, like: Tensor | None = None) -> float:
        """‖A‖: exact when circular, and by power iteration otherwise."""
        if self.boundary == "circular":
            return float(self.transfer(self.kernel).detach().abs().max())
        return super().norm(self.kernel.new_empty(self.shape))

    def transfer(self, like: Tensor) -> Tensor:
        """The kernel's half spectrum on the canvas, at the precision of `like`."""
        kernel = self.kernel
        if kernel.requires_grad or kernel.is_inference() or torch.is_inference_mode_enabled():
            return transfer_function(kernel.to(like.dtype), self._canvas)
        # The cache holds the kernel itself, so that no other tensor can take its id.
        key = (id(kernel), kernel._version, like.dtype)
        if self._cache is None or self._cache[0] != key:
            self._cache = key, kernel, transfer_function(kernel.to(like.dtype), self._canvas)
        return self._cache[2]

    def extra_repr(self) -> str:
        return f"kernel={tuple(self.kernel.shape)}, shape={self.shape}, boundary={self.boundary!r}"

    def _on_canvas(self, image: Tensor, corner: list[int]) -> Tensor:
        (top, left), (height, width) = corner, plane_shape(image)
        if (height, width) == self._canvas:
            return image
        bottom, right = self._canvas[0] - height - top, self._canvas[1] - width - left
        return pad(image, (left, right, top, bottom))

    def _mirrored(self, dim: int, like: Tensor) -> Tensor:
        """For each place along the extended dimension, the index of the pixel that it shows."""
        length, (before, after) = self.shape[dim], self._margins[dim]
        places = torch.arange(-before, length + after, device=like.device)
        return torch.maximum(places, -1 - places).minimum(2 * length - 1 - places)


def _require_images(images: Tensor, shape: tuple[int, ...]) -> None:
    if tuple(images.shape[-2:]) != shape or images.dtype not in (torch.float32, torch.float64):
        raise InputError(
            f"expected float32 or float64 images of shape (..., {shape[0]}, {shape[1]}), "
            f"not {images.dtype} of shape {tuple(images.shape)}"
        )
