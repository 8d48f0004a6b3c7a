"""Convolution by FFT, under four boundary conditions."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from deblur.feasibility.kernels import KernelLike, as_kernel, require_fit
from deblur.feasibility.operators.base import LinearOperator, as_norm, part_by_part, power_iteration
from deblur.feasibility.operators.fourier import apply_filter, transfer_function
from deblur.feasibility.operators.frame import Frame, widened
from deblur.feasibility.vectors import MODE, Scalar
from deblur.ground.errors import InputError


class Blur(LinearOperator):
    """True convolution of ``(..., H, W)`` images, or ``(..., Z, H, W)`` volumes, with one kernel.

    Parameters
    ----------
    kernel
        A tensor, array or spec, centred at index ``size // 2`` and not rescaled.
        An `nn.Parameter` is learnable. Any further dimensions come first, and match the images'
        first ones: ``(N, h, w)`` is a kernel for each sample of ``(N, C, H, W)`` images.
    shape
        That of the sharp images, with as many dimensions as the kernel.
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

    def __init__(
        self, kernel: KernelLike, shape: Sequence[int], boundary: str = "circular"
    ) -> None:
        super().__init__()
        if len(shape) not in (2, 3):
            raise InputError(
                f"shape must be (height, width) or (depth, height, width), not {tuple(shape)}"
            )
        more = () if isinstance(kernel, str) else (len(shape) + 1, len(shape) + 2)
        values = as_kernel(kernel, (len(shape), *more))
        self._frame = Frame(shape, values.shape[-len(shape) :], boundary)
        self.shape, self.boundary = self._frame.shape, boundary
        require_fit(values[(0,) * (values.ndim - len(shape))], self.shape)
        if isinstance(values, nn.Parameter):
            self.kernel = values
        else:
            self.register_buffer("kernel", values.clone())
        self._cache: tuple[Tensor, Tensor] | None = None

    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return part_by_part(self.forward, x)
        canvas = self._frame.extend(x := widened(x))
        return self._frame.keep(apply_filter(canvas, self.transfer(x), len(self.shape)))

    def adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return part_by_part(self.adjoint, y)
        canvas = self._frame.keep_adjoint(y := widened(y))
        blurred = apply_filter(canvas, self.transfer(y).conj(), len(self.shape))
        return self._frame.extend_adjoint(blurred)

    def norm(self, like: Tensor | None = None) -> Scalar:
        """‖A‖: exact when circular, and by power iteration otherwise; found once for a kernel."""
        leading = self.kernel.shape[: -len(self.shape)]
        images = self.kernel.new_empty(()).expand(*(leading or MODE.batch[:1]), *self.shape)

        def compute() -> Scalar:
            if self.boundary != "circular":
                return power_iteration(self, images)
            sizes = self._transfer(self.kernel).abs()
            return as_norm(sizes.flatten(1).amax(1) if leading else sizes.amax())

        return self._remembered_norm(images, compute, witness=self.kernel)

    def transfer(self, like: Tensor) -> Tensor:
        """The optical transfer function (OTF) on the padded grid, for the images `like`."""
        transfer, dims = self._transfer(self.kernel.to(like.dtype)), len(self.shape)
        if not (own := transfer.shape[:-dims]):
            return transfer
        theirs = like.shape[:-dims]
        if len(own) > len(theirs) or any(
            n not in (1, m) for n, m in zip(own, theirs, strict=False)
        ):
            raise InputError(
                f"kernels of shape {tuple(self.kernel.shape)} do not match the first dimensions of "
                f"images of shape {tuple(like.shape)}"
            )
        return transfer.reshape(*own, *[1] * (len(theirs) - len(own)), *transfer.shape[-dims:])

    def _transfer(self, kernel: Tensor) -> Tensor:
        """The cache is checked by value, since not every change of a tensor is recorded.

        That would stall another device, where the transform is cheap anyway.
        """
        is_traced = torch.compiler.is_compiling() or torch.is_inference_mode_enabled()
        if is_traced or kernel.requires_grad or not kernel.is_cpu:
            return transfer_function(kernel, self._frame.canvas)
        cache = self._cache
        if cache is None or cache[0].dtype != kernel.dtype or not cache[0].equal(kernel):
            cache = self._cache = kernel.clone(), transfer_function(kernel, self._frame.canvas)
        return cache[1]

    def extra_repr(self) -> str:
        return f"kernel={tuple(self.kernel.shape)}, shape={self.shape}, boundary={self.boundary!r}"
