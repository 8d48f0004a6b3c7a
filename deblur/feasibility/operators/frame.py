"""Boundary conditions as A = crop · circular convolution · pad. The padded grid is the canvas."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from deblur.feasibility.operators.fourier import fast_length
from deblur.ground.errors import InputError, require_choice

BOUNDARIES = ("circular", "valid", "reflect", "zero")


class Frame:
    """The padding (`extend`) and cropping (`keep`), with adjoints, in any number of dimensions."""

    def __init__(self, shape: Sequence[int], kernel_shape: Sequence[int], boundary: str) -> None:
        self.shape = tuple(map(int, shape))
        self.boundary = require_choice("boundary", boundary, BOUNDARIES)
        sides = list(zip(self.shape, kernel_shape, strict=True))
        extended = boundary in ("reflect", "zero")
        self._dims = range(-len(sides), 0)
        self._margins = [((k - 1) // 2, k // 2) if extended else (0, 0) for _, k in sides]
        if boundary == "circular":
            self.canvas, self.window = self.shape, [range(n) for n in self.shape]
        else:
            lengths = [(n + k - 1 if extended else n, k) for n, k in sides]
            self.canvas = tuple(fast_length(n) for n, _ in lengths)
            self.window = [range((k - 1) // 2, n - k // 2) for n, k in lengths]

    def extend(self, x: Tensor) -> Tensor:
        """From a sharp image to the canvas."""
        require_images(x, self.shape)
        if self.boundary == "reflect":
            for dim in self._dims:
                x = x.index_select(dim, self._mirrored(dim, x))
        return self._on_canvas(x, [m[0] if self.boundary == "zero" else 0 for m in self._margins])

    def extend_adjoint(self, x: Tensor) -> Tensor:
        """From the canvas to a sharp image."""
        for dim in self._dims:
            if self.boundary == "reflect":
                sources = self._mirrored(dim, x)
                folded = torch.zeros_like(x.narrow(dim, 0, self.shape[dim]))
                x = folded.index_add(dim, sources, x.narrow(dim, 0, len(sources)))
            else:
                x = x.narrow(dim, self._margins[dim][0], self.shape[dim])
        return x

    def keep(self, canvas: Tensor) -> Tensor:
        """From the canvas to a blurred image."""
        for dim in self._dims:
            canvas = canvas.narrow(dim, self.window[dim].start, len(self.window[dim]))
        return canvas

    def keep_adjoint(self, y: Tensor) -> Tensor:
        """From a blurred image to the canvas."""
        require_images(y, tuple(map(len, self.window)))
        return self._on_canvas(y, [side.start for side in self.window])

    def _on_canvas(self, image: Tensor, corner: list[int]) -> Tensor:
        ends = [(corner[d], self.canvas[d] - image.shape[d] - corner[d]) for d in self._dims]
        widths = [width for pair in ends[::-1] for width in pair]
        return pad(image, widths) if any(widths) else image

    def _mirrored(self, dim: int, like: Tensor) -> Tensor:
        """For each place along the extended dimension, the index of the pixel that it shows."""
        before, after = self._margins[dim]
        return mirrored_places(self.shape[dim], before, after, like.device)


def mirrored_places(length: int, before: int, after: int, device: torch.device) -> Tensor:
    """The pixel that each place shows, on an axis that is extended by mirroring."""
    places = torch.arange(-before, length + after, device=device) % (2 * length)
    return places.minimum(2 * length - 1 - places)


def widened(images: Tensor) -> Tensor:
    """Half floats, as autocast makes them, are too coarse for an FFT."""
    return images.float() if images.dtype in (torch.float16, torch.bfloat16) else images


def require_images(images: Tensor, shape: tuple[int, ...]) -> None:
    is_float = images.dtype in (torch.float32, torch.float64)
    if tuple(images.shape[-len(shape) :]) != shape or not is_float:
        raise InputError(
            f"expected float32 or float64 images of shape (..., {', '.join(map(str, shape))}), "
            f"not {images.dtype} of shape {tuple(images.shape)}"
        )
