"""A blur that an image may have."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from deblur.operators.varying import VaryingBlur


@dataclass(frozen=True, eq=False)
class Candidate:
    """At full size, with its expected gain in decibels. `kernel` is a field's central."""

    kernel: Tensor
    name: str
    gain: float
    field: VaryingBlur | None = None

    @classmethod
    def varying(cls, field: VaryingBlur, name: str, gain: float) -> Self:
        """For a blur that changes across the frame."""
        return cls(field.central_kernel(), name, gain, field)
