"""Which candidate is applied, if any, and what the user is told."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.scoring.blur_map import IN_FOCUS, SHOWS
from deblur.diagnosis.blind.scoring.blur_map_network import Kind as Cause
from deblur.diagnosis.blind.scoring.calibration import expected_gains
from deblur.diagnosis.blind.scoring.features import Features
from deblur.diagnosis.findings import Verdict
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.notices import Kind, Message, Notice, prefixed

SOFT = 3.5
"""The radius, in pixels, from which a picture looks blurred."""

VISIBLE_GAIN = 0.7
"""The decibels that a candidate must be expected to gain. Less changes more sharp pictures.

It is doubled if the blur map reads the picture as in focus, which it seldom does wrongly.
"""

# A blur with more freedom also fits the picture's accidents. So it must lead a simpler one by about
# the error of their predicted difference, in decibels, for each degree.
_LEAD = 0.45
# Decibels. The scorer sees a wide disk at a reduced scale, and misses so much of its real gain.
_UNDERSTATED = 1.2
_DECISIVE = 2.4  # Well over a prediction's error. A shake that gains so much is no lens's blur.
_PART = 0.4  # A kernel under this share of the picture's radius leaves most of the blur.


@dataclass(frozen=True, eq=False)
class Estimate:
    """A kernel, as float64 on the CPU, the verdict in a word and in words, and other candidates.

    If it is applied, it has its expected `gain` in dB. Only a forced one says if it `has_depth`.
    `unfinished` is the candidate that it came from, until that has been finished.
    """

    kernel: Tensor
    verdict: Verdict
    description: Message
    runners_up: list[Tensor] = dataclasses.field(default_factory=list)
    field: VaryingBlur | None = None
    warnings: list[Notice] = dataclasses.field(default_factory=list)
    regions: RegionalBlur | None = None
    gain: float = 0.0
    has_depth: bool = False
    unfinished: Candidate | None = None


class Scored(NamedTuple):
    """With its expected gain in decibels."""

    candidate: Candidate
    gain: float

    @property
    def merit(self) -> float:
        """The gain, less what its freedom may have added to that."""
        return self.gain - _LEAD * self.candidate.freedom


class Looks(NamedTuple):
    """The radius of a picture's sharper parts, and whether each of the rest holds."""

    radius: float
    is_round: bool
    has_subject: bool
    is_partly_soft: bool = False


def assessed(
    features: Features, candidates: list[Candidate], *, has_camera_moved: bool = False
) -> tuple[list[Scored], Looks]:
    """Each candidate's expected gain, and how the picture looks.

    A thin trail leaves fine detail too, so it is no sign of a subject if the camera has moved.
    """
    blur_map, has_detail = features.blur_map, not has_camera_moved and features.subject is not None
    scored = list(map(Scored, candidates, expected_gains(features.facts(candidates, has_detail))))
    # A slight blur all over also leaves fine detail, so a subject needs a soft background.
    has_subject = has_detail and blur_map.quantile(0.85) > SOFT
    is_partly_soft = blur_map.quantile(0.7) > SOFT
    is_round = blur_map.share_of(Cause.SHAKE, SHOWS) < 0.5
    return scored, Looks(blur_map.quantile(0.3), is_round, has_subject, is_partly_soft)


def verdict_on(scored: Sequence[Scored], looks: Looks, force: bool) -> Estimate:
    """Behind a subject in focus, a round blur is meant."""
    radius = looks.radius
    if looks.is_round and radius > SOFT:
        scored = [Scored(each, gain + _UNDERSTATED * each.is_round) for each, gain in scored]

    def is_credible(each: Scored) -> bool:
        return each.gain >= VISIBLE_GAIN * (2 if radius < IN_FOCUS else 1)

    ranked = sorted(scored, key=lambda each: (is_credible(each), each.merit), reverse=True)
    leader = ranked[0]
    is_lens = leader.candidate.is_round and (radius > SOFT or is_credible(leader))
    is_lens |= looks.is_round and leader.gain < _DECISIVE
    if is_meant := looks.has_subject and is_lens:  # Its kernel is a point on the subject.
        ranked.sort(key=lambda each: each.candidate.source is not Source.DEFOCUS)
    best, others = ranked[0].candidate, [each.candidate.kernel for each in ranked[1:]]
    is_found = is_credible(ranked[0]) and not is_meant
    if is_found or force:
        verdict = Verdict.FOUND if is_found else Verdict.FORCED
        is_part = is_found and radius > SOFT and best.radius < _PART * radius
        looks_deep = looks.has_subject or (looks.is_round and radius < SHOWS)
        has_depth = best.source is Source.DEFOCUS or (looks_deep and not is_found)
        found = Estimate(best.kernel, verdict, f"{verdict} {best.name}", others, best.field)
        return replace(
            found,
            warnings=[Notice(Kind.BLUR_REMAINS)] * is_part,
            gain=max(0, ranked[0].gain),
            has_depth=force and has_depth,
            unfinished=best,
        )
    if is_meant:
        none = nothing(Verdict.SHARP, Notice(Kind.SUBJECT_IN_FOCUS))
    elif radius > SOFT:
        none = nothing(Verdict.UNEXPLAINED, Notice(Kind.NO_KERNEL_FOUND, part="the image"))
    elif looks.is_partly_soft:
        none = nothing(Verdict.UNEXPLAINED, Notice(Kind.NO_KERNEL_FOUND, part="part of the image"))
    else:
        none = nothing(Verdict.SHARP, "the image is sharp")
    return replace(none, runners_up=[best.kernel, *others])


def nothing(verdict: Verdict, reason: Message) -> Estimate:
    """A point, which leaves the image as it is."""
    return Estimate(support.point(), verdict, prefixed("left unchanged: ", reason))
