"""A straight motion for each pixel, as the mean of the image along its path."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from deblur.feasibility.operators.base import LinearOperator, part_by_part
from deblur.feasibility.operators.frame import mirrored_places, require_images, widened
from deblur.feasibility.vectors import MODE, Scalar
from deblur.ground.errors import InputError

_BAND_TAPS = 400_000  # So many are worked out at once, which fits a processor's cache.
_MOST_STORED_TAPS = 40_000_000  # At 16 bytes each. A stored matrix is ten times as fast.
_TINY = 1e-12


def most_stored_pixels(length: float) -> float:
    """How many may have a motion of that length, for their matrix to be stored."""
    return _MOST_STORED_TAPS / (2 * length + 4)


class MotionBlur(LinearOperator):
    """(Ax)(p) = ∫ x(p + t · field(p)) dt, for t from -½ to ½.

    It is Kim and Lee's (2014) model, summed as in Joseph's (1982) projector: one step for each row
    or column that a path crosses, interpolated sideways. The image is mirrored at its edges.

    Parameters
    ----------
    field
        ``(2, H, W)``: each pixel's travel in pixels, down and across, centred on mid-exposure. An
        ``nn.Parameter`` is trained, and any tensor gets its gradient.

    Examples
    --------
    >>> field = torch.zeros(2, 3, 7)
    >>> field[1, 0] = 4
    >>> MotionBlur(field)(torch.eye(7)[[3, 3, 3]])[:2, 3].tolist()
    [0.25, 1.0]
    """

    field: Tensor

    def __init__(self, field: Tensor | NDArray[Any] | Sequence[Any]) -> None:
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
        longest, diagonal = float(torch.hypot(*field.detach()).max()), math.hypot(*self.shape)
        if not longest <= diagonal:
            raise InputError(
                f"each motion must be finite and no longer than the image's diagonal of "
                f"{diagonal:.0f} pixels, but one is {longest:.0f}"
            )
        if isinstance(field, nn.Parameter):
            self.field = field
        else:
            self.register_buffer("field", field)

    def forward(self, x: Tensor) -> Tensor:
        return self._applied(x, is_adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._applied(y, is_adjoint=True)

    def norm(self, like: Tensor | None = None) -> Scalar:
        """‖A‖, by power iteration. It is over 1 where paths meet."""
        return super().norm(self.field.new_empty(*MODE.batch[:1], *self.shape))

    def extra_repr(self) -> str:
        return f"shape={self.shape}"

    def _applied(self, images: Tensor, is_adjoint: bool) -> Tensor:
        if images.is_complex():
            return part_by_part(lambda part: self._applied(part, is_adjoint), images)
        require_images(images := widened(images), self.shape)
        pixels = images.reshape(-1, math.prod(self.shape)).T.contiguous()
        is_trained = torch.is_grad_enabled() and (images.requires_grad or self.field.requires_grad)
        if not is_trained and (
            matrices := self._remembered_parts(images, lambda: self._matrices(images))
        ):
            sources, starts, weights = matrices[is_adjoint]
            found = embedding_bag(sources, pixels, starts, mode="sum", per_sample_weights=weights)
        elif is_adjoint:
            found = torch.zeros_like(pixels)
            for band, sources, weights in self._taps(images):
                spread = weights[..., None] * pixels[band, None]
                found.index_add_(0, sources.flatten().long(), spread.flatten(0, 1))
        else:
            taps = self._taps(images)
            found = torch.cat([(w[..., None] * pixels[sources]).sum(1) for _, sources, w in taps])
        return found.T.contiguous().view(images.shape)

    def _matrices(self, like: Tensor) -> list[tuple[Tensor, ...]]:
        """A and Aᵀ by rows, if they fit in memory. torch's own such format is in beta."""
        field, size = self.field.detach(), math.prod(self.shape)
        if size > most_stored_pixels(float(field.abs().amax(0).mean())):
            return []
        bands = []
        for _, sources, weights in self._taps(like):
            starts = np.arange(0, sources.numel() + 1, sources.shape[1], dtype=np.int32)
            rows = *(each.flatten().numpy(force=True) for each in (weights, sources)), starts
            bands.append(scipy.sparse.csr_array(rows, shape=(len(sources), size)))
            bands[-1].eliminate_zeros()
        matrix = scipy.sparse.vstack(bands, format="csr")
        both = ((each.indices, each.indptr[:-1], each.data) for each in (matrix, matrix.T.tocsr()))
        return [tuple(torch.from_numpy(x).to(like.device) for x in parts) for parts in both]

    def _taps(self, like: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For bands of pixels: the flat indices that each reads, and their weights."""
        (height, width), (down, across) = self.shape, self.field.to(like).flatten(1)
        is_steep = down.abs() > across.abs()
        major, minor = down.where(is_steep, across), across.where(is_steep, down)
        slopes, halves = minor / major.where(major.abs() > _TINY, 1), major.abs() / 2
        reach = math.ceil(float(halves.detach().max())) + 1
        rows, columns = (mirrored_places(n, reach, reach, like.device).int() for n in self.shape)
        shown, stride = (rows[:, None] * width + columns).flatten(), len(columns)
        count = max(1, _BAND_TAPS // (4 * reach))
        for start in range(0, height * width, count):
            band = slice(start, min(start + count, height * width))
            places = torch.arange(band.start, band.stop, device=like.device).int()[:, None]
            places = (places // width + reach) * stride + places % width + reach
            along = torch.where(is_steep[band, None], stride, 1).int()
            steps, shares = _shares_along(halves[band, None])
            sideways, aside = slopes[band, None] * steps, stride + 1 - along
            whole = sideways.detach().floor()
            first = places + along * steps + aside * whole.int()
            sources = shown.index_select(0, torch.cat((first, first + aside), 1).flatten())
            second = shares * (sideways - whole)
            yield band, sources.view(len(places), -1), torch.cat((shares - second, second), 1)


def _shares_along(halves: Tensor) -> tuple[Tensor, Tensor]:
    """Whole steps, and the share of segments of these half lengths that lies at each."""
    reach = math.ceil(float(halves.detach().max()) - 0.5)
    steps = torch.arange(-reach, reach + 1, device=halves.device).int()
    halves = halves.clamp_min(0.5)
    return steps, (halves + 0.5 - steps.abs()).clamp(0, 1) / (2 * halves)
