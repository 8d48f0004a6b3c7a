"""A straight motion for each pixel, as the mean of the images seen during the exposure."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from deblur.feasibility.operators.base import LinearOperator, part_by_part
from deblur.feasibility.operators.frame import require_images, widened
from deblur.feasibility.vectors import MODE, Scalar
from deblur.ground.errors import InputError, require_between

_FEWEST_INSTANTS = 8


class MotionBlur(LinearOperator):
    """(Ax)(p) = mean over t of x(p + t · field(p)), for even instants t between -½ and ½.

    It is Kim and Lee's (2014) model. The image is interpolated linearly, and mirrored at its edges.

    Parameters
    ----------
    field
        ``(2, H, W)``: each pixel's travel in pixels, down and across, centred on mid-exposure. An
        ``nn.Parameter`` is trained, and any tensor gets its gradient.
    instants
        By default one for each pixel of the longest travel. Give more if the field is to grow.

    Examples
    --------
    >>> field = torch.zeros(2, 3, 7)
    >>> field[1, 0] = 4
    >>> MotionBlur(field)(torch.eye(7)[[3, 3, 3]])[:2, 3].tolist()
    [0.25, 1.0]
    """

    field: Tensor

    def __init__(
        self, field: Tensor | NDArray[Any] | Sequence[Any], instants: int | None = None
    ) -> None:
        super().__init__()
        if not isinstance(field, Tensor):
            field = torch.from_numpy(np.array(field, float))
        if field.ndim != 3 or len(field) != 2 or not field.numel() or field.is_complex():
            raise InputError(
                f"a motion field is real, of shape (2, height, width), not {tuple(field.shape)}"
            )
        if not field.is_floating_point():
            field = field.float()
        self.shape = (field.shape[1], field.shape[2])
        longest, diagonal = float(field.detach().norm(dim=0).max()), math.hypot(*self.shape)
        if not longest <= diagonal:
            raise InputError(
                f"each motion must be finite and no longer than the image's diagonal of "
                f"{diagonal:.0f} pixels, but one is {longest:.0f}"
            )
        if instants is not None:
            require_between("instants", instants, 0)
        self.instants = instants or max(_FEWEST_INSTANTS, math.ceil(longest))
        if isinstance(field, nn.Parameter):
            self.field = field
        else:
            self.register_buffer("field", field)

    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return part_by_part(self.forward, x)
        require_images(x := widened(x), self.shape)
        pixels = x.flatten(-2)
        seen = (weight * pixels.index_select(-1, source) for source, weight in self._taps(x))
        return sum(seen, x.new_zeros(())).reshape(x.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return part_by_part(self.adjoint, y)
        require_images(y := widened(y), self.shape)
        pixels = y.flatten(-2)
        spread = torch.zeros_like(pixels)
        for source, weight in self._taps(y):
            spread = spread.index_add(-1, source, weight * pixels)
        return spread.reshape(y.shape)

    def norm(self, like: Tensor | None = None) -> Scalar:
        """‖A‖, by power iteration. It is over 1 where paths meet."""
        return super().norm(self.field.new_empty(*MODE.batch[:1], *self.shape))

    def extra_repr(self) -> str:
        return f"shape={self.shape}, instants={self.instants}"

    def _taps(self, like: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each instant and corner: the flat index that each pixel reads, and its weight."""
        (height, width), (down, across) = self.shape, self.field.to(like.dtype)
        rows = torch.arange(height, device=like.device)[:, None]
        columns = torch.arange(width, device=like.device)
        for instant in range(self.instants):
            time = (instant + 0.5) / self.instants - 0.5
            for (row, share), (column, part) in product(
                _neighbours(rows, time * down, height), _neighbours(columns, time * across, width)
            ):
                yield (row * width + column).flatten(), (share * part / self.instants).flatten()


def _neighbours(places: Tensor, shifts: Tensor, length: int) -> list[tuple[Tensor, Tensor]]:
    """The two pixels of an axis between which each shifted place lies, with their shares."""
    whole = shifts.detach().floor()
    before, fraction = places + whole.long(), shifts - whole
    cyclic = before % (2 * length), (before + 1) % (2 * length)
    mirrored = [index.minimum(2 * length - 1 - index) for index in cyclic]
    return list(zip(mirrored, (1 - fraction, fraction), strict=True))
