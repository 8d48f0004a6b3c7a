"""The data term that every prior shares: a blur, and what is known of its result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from deblur.operators.fourier import (
    apply_filter,
    fast_length,
    plane_shape,
    power,
    transfer_function,
)

# Room beyond the kernel's reach, where opposite edges of the scene can meet smoothly.
_SEAM = 8


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """Find a scene whose circular blur agrees with `observation` wherever that is known.

    A scene that continues beyond the frame lies on a larger canvas whose margin is unknown. A
    clipped pixel is unknown too, but has a floor. Images are ``(..., C, H, W)``.

    Attributes
    ----------
    observation
        The blurred canvas, with a first guess at its unknown pixels.
    transfer
        Half spectrum of the blur.
    noise
        Standard deviation of the error in the known pixels, shaped to broadcast over images.
    floor
        The least value of each unknown pixel, and +inf at known ones; None if all are known.
    frame
        The rows and columns of the canvas that were photographed.
    """

    observation: Tensor
    transfer: Tensor
    noise: Tensor
    floor: Tensor | None
    frame: tuple[slice, slice]

    @classmethod
    def of(
        cls,
        image: Tensor,
        kernel: Tensor,
        noise: float | Tensor,
        *,
        circular: bool,
        clipped: Tensor | None = None,
    ) -> Self:
        """Lay `image` on its canvas; `clipped` marks pixels that were brighter than recorded."""
        canvas, top, left = image, 0, 0
        if not circular:
            canvas, top = _extend(canvas, -2, kernel.shape[-2])
            canvas, left = _extend(canvas, -1, kernel.shape[-1])
        frame = slice(top, top + image.shape[-2]), slice(left, left + image.shape[-1])
        floor = None
        if not circular or clipped is not None:
            floor = torch.full_like(canvas, -torch.inf)
            floor[..., *frame] = torch.inf if clipped is None else image.where(clipped, torch.inf)
        level = torch.as_tensor(noise, dtype=image.dtype, device=image.device)
        return cls(canvas, transfer_function(kernel, plane_shape(canvas)), level, floor, frame)

    def crop(self, canvas: Tensor) -> Tensor:
        """The part of `canvas` inside the frame."""
        return canvas[..., *self.frame]

    @cached_property
    def transfer_power(self) -> Tensor:
        """Half spectrum of AᵀA."""
        return power(self.transfer)

    def completed_by(self, scene: Tensor) -> Self:
        """The same problem, with its unknown pixels guessed by blurring `scene`."""
        if self.floor is None:
            return self
        guess = apply_filter(scene, self.transfer).maximum(self.floor)
        return replace(self, observation=self.observation.where(self.floor.isposinf(), guess))

    def distances(self, x: Tensor) -> tuple[float, float]:
        """Distances to C, the whole space, and to the ball of noise about the known pixels."""
        misfit = apply_filter(x, self.transfer) - self.observation
        known = torch.ones_like(x) if self.floor is None else self.floor.isposinf().to(x.dtype)
        radius = torch.linalg.vector_norm(self.noise * known)
        return 0.0, max(0.0, float(torch.linalg.vector_norm(misfit * known) - radius))


def _extend(image: Tensor, dim: int, kernel_length: int) -> tuple[Tensor, int]:
    """Pad one dimension with a fade from each edge to the opposite one; also give the offset."""
    length = image.shape[dim]
    margin = fast_length(length + kernel_length - 1 + _SEAM) - length
    # A multiple of 4 keeps tiles in phase with the learned prior's two halvings.
    before = (kernel_length + _SEAM) // 8 * 4
    position = torch.linspace(0, torch.pi, margin, dtype=image.dtype, device=image.device)
    fade = ((1 - position.cos()) / 2).reshape(-1, *[1] * (-1 - dim))
    bridge = torch.lerp(image.narrow(dim, length - 1, 1), image.narrow(dim, 0, 1), fade)
    trailing, leading = bridge.tensor_split([margin - before], dim)
    return torch.cat((leading, image, trailing), dim), before
