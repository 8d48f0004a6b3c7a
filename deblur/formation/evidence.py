"""How far each pixel of an observation can be believed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Evidence:
    """A weight for each pixel, and bounds on what those of no weight really were.

    Attributes
    ----------
    weight
        From 0, for a pixel that is unknown, to 1, for one that has no more than the problem's
        noise. In between, its variance is that noise's over the weight.
    floor, ceiling
        The least and the most that each pixel can have been: infinite where nothing is known, and
        None if that is everywhere.
    """

    weight: Tensor
    floor: Tensor | None = None
    ceiling: Tensor | None = None

    @classmethod
    def of(
        cls,
        image: Tensor,
        *,
        unknown: Tensor | None = None,
        brighter: Tensor | None = None,
        darker: Tensor | None = None,
    ) -> Self | None:
        """From masks of pixels that say nothing, or were clipped; None if they are all empty."""
        if unknown is not None:
            brighter, darker = (m if m is None else m & ~unknown for m in (brighter, darker))
        masks = [m if m is not None and m.any() else None for m in (unknown, brighter, darker)]
        if all(mask is None for mask in masks):
            return None
        weight = torch.ones_like(image)
        for mask in masks:
            if mask is not None:
                weight.masked_fill_(mask, 0)
        _, brighter, darker = masks
        return cls(
            weight,
            None if brighter is None else image.where(brighter, -torch.inf),
            None if darker is None else image.where(darker, torch.inf),
        )

    def bounded(self, values: Tensor) -> Tensor:
        """`values`, brought between the floor and the ceiling."""
        if self.floor is None and self.ceiling is None:
            return values
        return values.clamp(self.floor, self.ceiling)

    def mapped(self, change: Callable[[Tensor, float], Tensor]) -> Self:
        """With `change` applied to each part, and given that part's value for an unknown pixel."""
        return type(self)(
            change(self.weight, 0.0),
            None if self.floor is None else change(self.floor, -torch.inf),
            None if self.ceiling is None else change(self.ceiling, torch.inf),
        )
