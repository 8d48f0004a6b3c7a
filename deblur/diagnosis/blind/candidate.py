"""A blur that an image may have."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.trail import Trail
from deblur.feasibility import kernels
from deblur.feasibility.operators.varying import VaryingBlur

_ROUND = 0.8  # The likeness to a disk from which a kernel is taken for a lens's.


class Source(IntEnum):
    """What proposed a candidate."""

    SHAKE = 0
    ROLL = 1
    SHAPE = 2
    DEFOCUS = 3
    LOCAL = 4
    STREAK = 5


@dataclass(frozen=True, eq=False)
class Candidate:
    """At full size. `kernel` is a field's central one, and `trail` a free form as it was fitted."""

    kernel: Tensor
    name: str
    source: Source
    field: VaryingBlur | None = None
    trail: Trail | None = None

    @classmethod
    def varying(cls, field: VaryingBlur, name: str, source: Source) -> Self:
        """For a blur that changes across the frame."""
        return cls(field.central_kernel(), name, source, field)

    def kernel_at(self, row: int, column: int) -> Tensor:
        """At a pixel."""
        return (self.kernel if self.field is None else self.field.kernel_at(row, column)).float()

    @cached_property
    def mean_kernel(self) -> Tensor:
        """Over the frame."""
        return (self.kernel if self.field is None else self.field.mean_kernel()).float()

    @property
    def radius(self) -> float:
        """As the blur map counts it: twice the widest deviation."""
        return 2 * kernels.widths(self.mean_kernel)[1]

    @property
    def freedom(self) -> int:
        """In degrees: none for one disk, or a streak; two for a shake that varies; else one."""
        if self.source is Source.STREAK or (self.source is Source.SHAPE and self.is_round):
            return 0
        return 2 if self.source in (Source.LOCAL, Source.ROLL) else 1

    @cached_property
    def is_round(self) -> bool:
        """Whether a lens could have made it."""
        mean = self.mean_kernel
        disk = kernels.disk(max(0.5, math.sqrt(2) * math.hypot(*kernels.widths(mean))))
        return self.source is Source.DEFOCUS or support.likeness(mean, disk.float()) > _ROUND
