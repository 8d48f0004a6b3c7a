"""Whether the best guess is applied, and what the user is told."""

import dataclasses
import math
from dataclasses import dataclass, replace

from torch import Tensor

from deblur import kernels, notices
from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate
from deblur.diagnosis.blind.proposers.defocus import mild_softness
from deblur.diagnosis.blind.proposers.shake import IN_FOCUS, propose_streak
from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.scoring.blur_map_network import Kind
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.findings import Verdict
from deblur.operators.varying import VaryingBlur

PLAINLY_SHARP, SHOWS, SLIGHT = 1.0, 2.0, (1.9, 3.5)
"""Radii in pixels: plainly sharp, wide enough to show its kind, and slightly soft."""

LEAST_GAIN, _DESPITE_LOOKS = 0.3, 1.5
"""Decibels that a guess must gain, and that if the picture looks sharp."""

# In a plain shake, the scorer need only not object to a kernel of the size in the blur map.
_PLAIN_SHAKE, _LIKE_IN_SIZE = 0.75, 0.4
# A repeated streak overrules a guess that is far shorter, and is applied unless the scorer objects.
_FAR_LONGER, _TOLERATED = 2.0, 0.6
_DECISIVE, _ROUND = 3.0, 0.75  # Decibels, and likeness to a disk.


@dataclass(frozen=True, eq=False)
class Estimate:
    """A kernel, as float64 on the CPU, the verdict in a word and in words, and other candidates."""

    kernel: Tensor
    verdict: Verdict
    description: notices.Message
    runners_up: list[Tensor] = dataclasses.field(default_factory=list)
    field: VaryingBlur | None = None
    warnings: list[notices.Notice] = dataclasses.field(default_factory=list)


def is_decisive_trail(guess: Candidate) -> bool:
    """Whether it gains much, and is no disk: that would be the background's."""
    disk = kernels.disk(math.sqrt(2) * math.hypot(*kernels.widths(guess.kernel)))
    return guess.gain > _DECISIVE and support.likeness(guess.kernel.float(), disk.float()) < _ROUND


def verdict_on(
    candidates: list[Candidate], survey: Survey, blur_map: BlurMap, largest: int, force: bool
) -> Estimate:
    """On candidates that come from the best down."""
    radius = blur_map.quantile(0.3)
    # A thin trail leaves sharp detail along its path, so a shake is told by the softer parts.
    is_shaken = blur_map.share_of(Kind.SHAKE, SHOWS) > _PLAIN_SHAKE
    if is_shaken := is_shaken and blur_map.quantile(0.6) > SLIGHT[1]:
        radius = blur_map.quantile(0.6)
    best = candidates[0]
    streak = propose_streak(survey, largest) if best.gain < _DESPITE_LOOKS else None
    is_belied = streak is not None and _width(streak) > _FAR_LONGER * _width(best)
    if streak is not None and is_belied and streak.gain > -_TOLERATED:
        return chosen([streak, *candidates], Verdict.FOUND, "found ")
    if not is_belied and _is_credible(best, radius, is_shaken):
        return chosen(candidates, Verdict.FOUND, "found ")
    if not is_shaken and blur_map.quantile(0.1) < PLAINLY_SHARP:
        radius = blur_map.quantile(0.1)
    return _in_doubt(candidates, streak, radius, force)


def _width(guess: Candidate) -> float:
    return kernels.widths(guess.kernel)[1]


def _is_credible(guess: Candidate, radius: float, is_shaken: bool) -> bool:
    """`radius` is that which the picture seems to have."""
    width = _width(guess)
    if is_shaken and 2 * width > _LIKE_IN_SIZE * radius and guess.gain > -LEAST_GAIN:
        return True
    is_soft = guess.field is not None or width >= IN_FOCUS
    return is_soft and guess.gain >= (_DESPITE_LOOKS if radius < SLIGHT[0] else LEAST_GAIN)


def _in_doubt(
    candidates: list[Candidate], streak: Candidate | None, radius: float, force: bool
) -> Estimate:
    candidates = [streak, *candidates] if streak else candidates
    if force:
        return chosen(candidates, Verdict.FORCED, "forced a doubtful guess: ")
    if streak:
        none = nothing(Verdict.UNEXPLAINED, notices.Notice(notices.Kind.ONLY_STREAKS_FOUND))
    elif radius < SLIGHT[0]:
        none = nothing(Verdict.SHARP, "the image is sharp")
    elif radius < SLIGHT[1]:
        return chosen([mild_softness(radius), *candidates], Verdict.FOUND, "found ")
    else:
        none = nothing(Verdict.UNEXPLAINED, notices.Notice(notices.Kind.NO_KERNEL_FOUND))
    return replace(none, runners_up=[guess.kernel for guess in candidates])


def chosen(candidates: list[Candidate], verdict: Verdict, words: str) -> Estimate:
    """The first, with the others as runners-up."""
    best, others = candidates[0], [guess.kernel for guess in candidates[1:]]
    return Estimate(best.kernel, verdict, words + best.name, others, best.field)


def nothing(verdict: Verdict, reason: notices.Message) -> Estimate:
    """A point, which leaves the image as it is."""
    return Estimate(support.point(), verdict, notices.prefixed("left unchanged: ", reason))
