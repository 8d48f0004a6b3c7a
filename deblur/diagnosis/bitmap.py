"""A pixel mask, packed at one bit per pixel."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from deblur.formation.raster import Window

Mask = NDArray[np.bool_]


@dataclass(eq=False)
class Bitmap:
    """Takes no memory while it is empty."""

    shape: tuple[int, int]
    _bits: NDArray[np.uint8] | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self._bits is not None

    def __or__(self, other: Self) -> Self:
        parts = [bits for bits in (self._bits, other._bits) if bits is not None]
        return type(self)(self.shape, np.bitwise_or.reduce(parts) if parts else None)

    def count(self) -> int:
        """How many pixels it holds."""
        return 0 if self._bits is None else int(np.bitwise_count(self._bits).sum())

    def add(self, window: Window, mask: Mask) -> None:
        """Set the pixels of `window` that `mask` marks."""
        if not mask.any():
            return
        if self._bits is None:
            self._bits = np.zeros((self.shape[0], -(-self.shape[1] // 8)), np.uint8)
        (rows, columns), first = window, window[1].start // 8
        packed = np.packbits(np.pad(mask, ((0, 0), (columns.start % 8, 0))), 1)
        self._bits[rows.start : rows.stop, first : first + packed.shape[1]] |= packed

    def add_points(self, rows: NDArray[np.int_], columns: NDArray[np.int_]) -> None:
        """Set single pixels."""
        if len(rows):
            self.add((range(rows[0], rows[0] + 1), range(columns[0], columns[0] + 1)), _ONE)
            assert self._bits is not None
            np.bitwise_or.at(self._bits, (rows, columns // 8), (128 >> columns % 8).astype("u1"))

    def read(self, window: Window) -> Mask:
        """The window, which wraps round if it reaches outside the image."""
        if self._bits is None:
            return np.zeros((len(window[0]), len(window[1])), bool)
        rows, columns = (np.array(part) % n for part, n in zip(window, self.shape, strict=True))
        first, last = columns.min() // 8, columns.max() // 8
        return np.unpackbits(self._bits[rows, first : last + 1], 1)[:, columns - 8 * first] > 0


_ONE = np.ones((1, 1), bool)
