"""A free-form kernel, at the scale and in the light at which it is being fitted."""

from dataclasses import dataclass

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.view import Survey, View
from deblur.feasibility.kernels import widths

_SIDE_PER_KERNEL = 12  # A larger view is more exact, and slower.
# A finer scale adds nothing to a kernel that is so many pixels long, or thick.
_LONG, _THICK = 100, 6.0
_SAME = 0.8  # A cosine between two kernels.


@dataclass(frozen=True, eq=False)
class Trail:
    """For the image `scale` times smaller."""

    kernel: Tensor
    scale: float
    is_linear: bool = False

    def at(self, scale: float) -> Tensor:
        """For another scale."""
        return support.resized(self.kernel, self.scale / scale)

    def view(self, survey: Survey, least: int, most: int) -> View:
        """One to fit it on, whose side is within those bounds."""
        side = max(least, min(most, _SIDE_PER_KERNEL * support.extent(self.kernel)))
        view = survey.view(side, self.scale)
        return view.in_linear_light() if self.is_linear else view

    @property
    def radius(self) -> float:
        """At full size, as the blur map counts it."""
        return 2 * self.scale * widths(self.kernel)[1]

    def is_like(self, other: "Trail") -> bool:
        """Whether the two would be refined into one."""
        scale = max(self.scale, other.scale)
        return support.likeness(self.at(scale), other.at(scale)) > _SAME

    @property
    def is_final(self) -> bool:
        """Whether a finer scale has nothing to add."""
        is_large = support.extent(self.kernel) > _LONG or support.thickness(self.kernel) > _THICK
        return self.scale == 1 or is_large
