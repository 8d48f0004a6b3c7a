"""Searches in frames of all sizes, whose winners meet on the way from coarse to fine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.refining import refined
from deblur.diagnosis.blind.proposers.multistart import METHODS, RATIO, ranked, search
from deblur.diagnosis.blind.proposers.streaks import find_streaks, thinned
from deblur.diagnosis.blind.scoring.scorer import gains
from deblur.diagnosis.blind.view import Survey, View

# Each frame as a share of the largest, and how many candidates it gets. Long shakes need the most.
_FRAMES = ((1.0, 12), (0.7, 9), (0.35, 6), (0.17, 4), (0.085, 4))
# A long shake is often missed, so it gets one more try: in a frame made to measure, and elsewhere.
_LONG_WIDTH, _FRAME_PER_WIDTH = 9.0, 4.6
_SMALLEST_FRAME, _SEARCHED_FRAME = 15, 72  # A larger one is searched at a reduced scale.
_SEARCHED_SIDES, _SIDE_PER_FRAME, _SCORED_SIDE, _STREAKS_SIDE = (224, 352), 6, 640, 1280
_FINALISTS, _RIVAL, _ROUNDS, _LAST_ROUNDS = 2, 0.5, 4, 6
# Finer scales add nothing to a kernel that gains this much, once it is so long or so thick.
_CONVINCING, _LONG, _THICK = 1.5, 100, 6.0
_DECISIVE, _LEAST_FILLED = 7.0, 0.03


@dataclass(frozen=True, eq=False)
class Ranking:
    """Kernels from the best down, and their expected gains, for a view at some `scale`."""

    view: View
    scale: float
    kernels: list[Tensor]
    gains: list[float]

    @classmethod
    def of(cls, view: View, scale: float, kernels: list[Tensor]) -> Self:
        """Have them scored."""
        return cls(view, scale, [], []).joined_by(kernels, [])

    def joined_by(self, newcomers: list[Tensor], staying: list[int]) -> Self:
        """With only those of its own whose places are `staying`."""
        staying = [place for place in staying if place < len(self.kernels)]
        kernels = newcomers + [self.kernels[place] for place in staying]
        merits = gains(self.view, newcomers) + [self.gains[place] for place in staying]
        order = ranked(kernels, merits)
        return replace(self, kernels=[kernels[n] for n in order], gains=[merits[n] for n in order])

    def rules_out(self, frame: float) -> bool:
        """Whether a search in that frame would be wasted: the leader is too good, or too long."""
        is_longer = support.extent(self.kernels[0]) * self.scale > frame
        return self.gains[0] > (_CONVINCING if is_longer else _DECISIVE)

    @property
    def is_final(self) -> bool:
        """Whether a finer scale has nothing to add."""
        length, thickness = support.extent(self.kernels[0]), support.thickness(self.kernels[0])
        return self.gains[0] > _CONVINCING and (length > _LONG or thickness > _THICK)


def search_supports(
    survey: Survey, largest: int, width: float, progress: Callable[[float], object]
) -> Ranking:
    """The best kernels of at most `largest` pixels, at the finest scale that tells of them.

    `width` is the deviation that the blur seems to have.
    """
    frames = [(share * largest, candidates) for share, candidates in _FRAMES]
    frames = frames[:1] + [each for each in frames[1:] if each[0] >= _SMALLEST_FRAME]
    # A frame is of no use if the blur looks like a speck in it.
    while len(frames) > 1 and width < _LEAST_FILLED * frames[0][0]:
        frames.pop(0)
    tries = [(*each, index == 2) for index, each in enumerate(frames)]
    if width > _LONG_WIDTH:
        tries.append((min(frames[0][0], _FRAME_PER_WIDTH * width), len(METHODS), True))
    top, entrants, results = _level(frames[0][0]), [], list[Ranking]()
    for level in range(top, -1, -1):
        scale = RATIO**level
        for frame, candidates, second in tries:
            if _level(frame) == level and not any(each.rules_out(frame) for each in results):
                results.append(_searched(survey, scale, frame / scale, candidates, second=second))
                entrants += results[-1].kernels
        if not any(each.gains[0] > _CONVINCING for each in results):
            entrants += _from_streaks(survey, scale, min(_SEARCHED_FRAME, round(largest / scale)))
        heat = Ranking.of(survey.view(_SCORED_SIDE, scale), scale, entrants)
        count = sum(gain >= heat.gains[0] - _RIVAL for gain in heat.gains[:_FINALISTS])
        finalists = refined(heat.view, heat.kernels[:count], _ROUNDS if level else _LAST_ROUNDS)
        finalists = [
            support.reframed(kernel, 0, 2 * round(largest / scale)) for kernel in finalists
        ]
        standing = heat.joined_by(finalists, [0, *range(count, _FINALISTS + 2)])
        results.append(standing)
        progress((top - level + 1) / (top + 1))
        if standing.is_final:
            break
        entrants = [support.resized(kernel, RATIO) for kernel in standing.kernels[:_FINALISTS]]
    return standing


def _level(frame: float) -> int:
    return max(0, math.ceil(math.log(frame / _SEARCHED_FRAME, RATIO)))


def _searched(
    survey: Survey, scale: float, frame: float, candidates: int, *, second: bool
) -> Ranking:
    side = max(_SEARCHED_SIDES[0], min(_SEARCHED_SIDES[1], round(_SIDE_PER_FRAME * frame)))
    view = survey.view(side, scale, second=second)
    winners = search(view, round(frame), METHODS[:candidates], gains)[:_FINALISTS]
    return Ranking.of(view, scale, refined(view, winners, _ROUNDS))


def _from_streaks(survey: Survey, scale: float, longest: int) -> list[Tensor]:
    """The thinnest were made by the smallest lights."""
    streaks = sorted(
        find_streaks(survey.view(_STREAKS_SIDE, scale), longest), key=support.thickness
    )
    if not streaks:
        return []
    candidates = list(map(thinned, streaks[:_FINALISTS]))
    view = survey.view(_SEARCHED_SIDES[1], scale).in_linear_light()
    return refined(view, candidates, _ROUNDS)
