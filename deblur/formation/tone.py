"""Tone curves, between stored values and linear light. They go on above white and below black.

sRGB (IEC 61966-2-1, as scikit-image gives it) is L = V / 12.92 up to V = 0.04045, and
((V + 0.055) / 1.055)^2.4 above. Any other curve is a table.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

_TOE, _TOE_SLOPE, _OFFSET, _GAMMA = 0.04045, 12.92, 0.055, 2.4
_LEAST_ROOT = 0.35  # √(1/8), which the inverse Anscombe transform takes to no photons.


@dataclass(frozen=True, eq=False)
class Curve:
    """For values that stand for the stored ``black + span · value``, with full scale at 1.

    `table` holds the rising light at evenly spaced stored values from 0 to 1; None is sRGB.
    """

    black: Tensor | float = 0.0
    span: Tensor | float = 1.0
    table: Tensor | None = None

    def to(self, like: Tensor) -> Self:
        """On that tensor's device, and at its precision."""
        moved = {name: x.to(like) for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **moved)

    def to_light(self, values: Tensor) -> Tensor:
        """Linear light, with the white of paper at about 1."""
        stored = self.black + self.span * values
        if self.table is None:
            above = _power(_base(stored), _GAMMA)
            return (stored / _TOE_SLOPE).lerp(above, _is_above(stored, _TOE))
        table, knot = self._knots(stored)
        return table[knot].lerp(table[knot + 1], stored * (len(table) - 1) - knot)

    def from_light(self, light: Tensor) -> Tensor:
        """The inverse of `to_light`."""
        if self.table is None:
            toe = _TOE / _TOE_SLOPE
            curved = (1 + _OFFSET) * _power(light.clamp_min(toe), 1 / _GAMMA) - _OFFSET
            stored = (light.clamp_max(toe) * _TOE_SLOPE).lerp(curved, _is_above(light, toe))
        else:
            table = self.table.to(light)
            knot = torch.searchsorted(table[1:-1], light.contiguous())
            stored = (knot + (light - table[knot]) / table.diff()[knot]) / (len(table) - 1)
        return (stored - self.black) / self.span

    def slope(self, values: Tensor) -> Tensor:
        """The light in a small step of the stored value."""
        stored = self.black + self.span * values
        if self.table is None:
            return _GAMMA / (1 + _OFFSET) * _power(_base(stored), _GAMMA - 1)
        table, knot = self._knots(stored)
        return (table.diff() * (len(table) - 1))[knot]

    def _knots(self, stored: Tensor) -> tuple[Tensor, Tensor]:
        assert self.table is not None
        last = len(self.table) - 2
        return self.table.to(stored), (stored * (last + 1)).clamp(0, last).nan_to_num().long()


@dataclass(frozen=True, eq=False)
class Anscombe(Curve):
    """Values that stand for the root of a count, in which photon noise has an even variance."""

    def to_light(self, values: Tensor) -> Tensor:
        root = self.black + self.span * values
        return torch.where(
            root < _LEAST_ROOT, _LEAST_ROOT * (2 * root - _LEAST_ROOT), root.square()
        )

    def from_light(self, light: Tensor) -> Tensor:
        below = (light / _LEAST_ROOT + _LEAST_ROOT) / 2
        root = torch.where(light < _LEAST_ROOT**2, below, light.clamp_min(0).sqrt())
        return (root - self.black) / self.span

    def slope(self, values: Tensor) -> Tensor:
        return 2 * (self.black + self.span * values).clamp_min(_LEAST_ROOT)


SRGB = Curve()


def _power(positive: Tensor, exponent: float) -> Tensor:
    """Twice as fast as `pow` on a CPU."""
    return positive.log2().mul_(exponent).exp2_()


def _is_above(values: Tensor, level: float) -> Tensor:
    """As 0 or 1, for `lerp`, which is several times as fast as `where`."""
    return values.detach().clone().gt_(level)


def _base(srgb: Tensor) -> Tensor:
    return (srgb.clamp_min(_TOE) + _OFFSET) / (1 + _OFFSET)
