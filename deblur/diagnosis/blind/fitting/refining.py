"""Bring a kernel that is roughly right to a finer scale, to sub-pixel detail and faint tails."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.alternation import alternate
from deblur.diagnosis.blind.fitting.polishing import polished
from deblur.diagnosis.blind.view import Survey, View
from deblur.diagnosis.psf.trial import TrialRestoration
from deblur.kernels import widths
from deblur.problems.highlights import Layers
from deblur.tone import Curve

RATIO = math.sqrt(2)
"""Between one scale and the next."""

ROUNDS = 3
"""At each scale, as in training."""

_ROOM = 0.12  # For a trail to grow at each end, as a share of its length.
_SIDE_PER_KERNEL = 6  # A larger view is more exact, and slower.
_LAST_SIDE = 440  # Pixels, of the view for the last rounds.
# A finer scale adds nothing to a kernel that is so many pixels long, or thick.
_LONG, _THICK = 100, 6.0
_SAME = 0.8  # A cosine between two kernels.
_LEAST_NOISE = 0.008  # Allows for the kernel's error in a trial restoration.


@dataclass(frozen=True, eq=False)
class Trail:
    """A free-form kernel, for the image `scale` times smaller."""

    kernel: Tensor
    scale: float

    def at(self, scale: float) -> Tensor:
        """For another scale."""
        return support.resized(self.kernel, self.scale / scale)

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


def framed(kernel: Tensor, view: View, room: float = _ROOM) -> Tensor:
    """With room to grow, up to half of the view."""
    boxed = support.boxed(kernel, 3 + round(room * support.extent(kernel)))
    most = min(view.grey.shape) // 2 | 1
    return boxed if len(boxed) <= most else support.recentred(boxed, most)


def refined(view: View, kernel: Tensor, rounds: int = ROUNDS, room: float = _ROOM) -> Tensor:
    """At the view's own scale."""
    return support.tidied(alternate([view], framed(kernel, view, room)[None, None], rounds)[0, 0])


def finer(survey: Survey, trail: Trail) -> Trail:
    """At the next scale."""
    scale = trail.scale / RATIO if trail.scale > RATIO**1.5 else 1
    kernel = trail.at(scale)
    return Trail(refined(survey.view(_side_for(kernel), scale), kernel), scale)


def finished(survey: Survey, trail: Trail, linear: bool | None) -> Trail:
    """At the finest scale that tells of it, in the light that was blurred; None tries both."""
    while not trail.is_final:
        trail = finer(survey, trail)
    kernel = trail.kernel
    view = survey.view(max(_LAST_SIDE, 9 * support.extent(kernel) // 2), trail.scale)
    if view.curve is not None and linear is not False:
        part = survey.view(_side_for(kernel), trail.scale)
        rival = refined(part.in_linear_light(), kernel)
        if linear or _cost_of_edges(part, rival, part.curve) < _cost_of_edges(part, kernel, None):
            view, kernel = view.in_linear_light(), rival
    return replace(trail, kernel=polished(view, kernel))


def _side_for(kernel: Tensor) -> int:
    return max(2 * _LAST_SIDE // 3, min(_LAST_SIDE, _SIDE_PER_KERNEL * support.extent(kernel)))


def _cost_of_edges(view: View, kernel: Tensor, curve: Curve | None) -> float:
    problem = view.problem(kernel[None, None], max(view.noise, _LEAST_NOISE))
    return TrialRestoration(Layers(replace(problem, curve=curve))).hyper_laplacian_cost
