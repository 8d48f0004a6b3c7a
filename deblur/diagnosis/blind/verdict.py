"""Which candidate is applied, if any, and what the user is told."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.findings import Verdict
from deblur.notices import Kind, Message, Notice, prefixed
from deblur.operators.varying import VaryingBlur

VISIBLE_GAIN = 0.7
"""The decibels that a candidate must be expected to gain. Less changes more sharp pictures."""

_LEAD = 0.4  # Decibels by which local trails must lead one kernel: they are slower, and unpolished.
_SOFT = 3.5  # The radius, in pixels, from which a picture looks blurred.
_PART = 0.4  # A kernel under this share of the picture's radius leaves most of the blur.


@dataclass(frozen=True, eq=False)
class Estimate:
    """A kernel, as float64 on the CPU, the verdict in a word and in words, and other candidates."""

    kernel: Tensor
    verdict: Verdict
    description: Message
    runners_up: list[Tensor] = dataclasses.field(default_factory=list)
    field: VaryingBlur | None = None
    warnings: list[Notice] = dataclasses.field(default_factory=list)


class Scored(NamedTuple):
    """With its expected gain in decibels."""

    candidate: Candidate
    gain: float


def verdict_on(scored: Sequence[Scored], radius: float, has_subject: bool, force: bool) -> Estimate:
    """`radius` is that of the sharper parts. A subject in focus makes a round blur an intended one."""
    ranked = sorted(
        scored, key=lambda each: _LEAD * (each.candidate.source is Source.LOCAL) - each.gain
    )
    best, gain = ranked[0]
    others = [each.candidate.kernel for each in ranked[1:]]
    is_meant = has_subject and (best.is_round or gain < VISIBLE_GAIN)
    if gain >= VISIBLE_GAIN and not is_meant:
        remains = [Notice(Kind.BLUR_REMAINS)] * (radius > _SOFT and best.radius < _PART * radius)
        return Estimate(
            best.kernel, Verdict.FOUND, f"found {best.name}", others, best.field, remains
        )
    if force:
        return Estimate(best.kernel, Verdict.FORCED, f"forced {best.name}", others, best.field)
    if is_meant and radius > _SOFT:
        none = nothing(Verdict.SHARP, Notice(Kind.SUBJECT_IN_FOCUS))
    elif radius > _SOFT:
        none = nothing(Verdict.UNEXPLAINED, Notice(Kind.NO_KERNEL_FOUND))
    else:
        none = nothing(Verdict.SHARP, "the image is sharp")
    return replace(none, runners_up=[best.kernel, *others])


def nothing(verdict: Verdict, reason: Message) -> Estimate:
    """A point, which leaves the image as it is."""
    return Estimate(support.point(), verdict, prefixed("left unchanged: ", reason))
