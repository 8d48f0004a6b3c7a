"""Candidates for a shake: the search's winner refined, simpler shapes, its rivals, and a roll."""

import math
from collections.abc import Callable

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate
from deblur.diagnosis.blind.fitting.refining import finished, refined
from deblur.diagnosis.blind.proposers.multistart import ranked
from deblur.diagnosis.blind.proposers.roll import Roll
from deblur.diagnosis.blind.proposers.shapes import Shape, likely_shapes
from deblur.diagnosis.blind.proposers.streaks import repeated_streak, thinned
from deblur.diagnosis.blind.proposers.supports import Ranking, search_supports
from deblur.diagnosis.blind.scoring.scorer import gains
from deblur.diagnosis.blind.scoring.spectral import SpectralFit, vouched
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.periodogram import Periodogram
from deblur.kernels import widths

IN_FOCUS = 0.95
"""The deviation, in pixels, of a kernel that counts as no blur."""

# Head starts in decibels. The scorer tells good kernels from bad, but not the last decibel.
_FINISHING, _SIMPLE = 0.7, 1.2
_LIGHTS_SIDE, _LIGHT_ROUNDS = 1280, 4
# Rings round lights cost a true streak some decibels. One that costs so many is a row of windows.
_RUINOUS = 8.0


def propose_shakes(
    survey: Survey,
    largest: int,
    width: float,
    linear: bool | None,
    progress: Callable[[float], object],
) -> list[Candidate]:
    """From the best down. `width` is the deviation that the blur seems to have."""
    standing = search_supports(survey, largest, width, lambda share: progress(0.7 * share))
    winner = finished(standing.view, standing.kernels[0], standing.scale, linear)
    progress(0.85)
    candidates = _ranked(standing, winner, largest)
    if survey.is_whole and (roll := Roll.near(survey, winner, standing.scale)):
        sweep = math.degrees(math.sqrt(12) * roll.poses.deviation)
        field, gain = roll.field(survey.shape), max(roll.gain, candidates[0].gain)
        candidates.insert(
            0, Candidate.varying(field, f"a shake with a camera roll of {sweep:.1f}°", gain)
        )
    return candidates


def propose_streak(survey: Survey, largest: int) -> Candidate | None:
    """By a streak that repeats. It can make a sign readable where the scorer sees only ringing."""
    scale = max(1.0, max(survey.shape) / _LIGHTS_SIDE)
    view = survey.view(_LIGHTS_SIDE, scale)
    if (streak := repeated_streak(view, min(round(largest / scale), _LIGHTS_SIDE // 8))) is None:
        return None
    view = survey.view(_LIGHTS_SIDE // 2, scale)
    (kernel,) = refined(view.in_linear_light(), [thinned(streak)], _LIGHT_ROUNDS)
    (gain,) = gains(view, [kernel])
    if gain < -_RUINOUS:
        return None
    return Candidate(_at_full_size(kernel, scale)[0], "the streak that the lights drew", gain)


def _ranked(standing: Ranking, winner: Tensor, largest: int) -> list[Candidate]:
    view, scale = standing.view, standing.scale
    fit = SpectralFit(Periodogram(view.grey[None]), view.noise)
    shapes = likely_shapes(fit, winner, round(largest / scale))
    candidates: list[Tensor | Shape] = [winner, *shapes, *standing.kernels]
    small = [each.kernel() if isinstance(each, Shape) else each for each in candidates]
    scored = gains(view, small[: 1 + len(shapes)]) + standing.gains
    expected = [gain + vouched(fit.gain(each)) for gain, each in zip(scored, small, strict=True)]
    favours = [_FINISHING, *[_SIMPLE] * len(shapes), *[0.0] * len(standing.gains)]
    merits = [g + f * min(1, max(0, g)) for g, f in zip(expected, favours, strict=True)]
    order = ranked(small, merits)
    order.sort(key=lambda n: scale * widths(small[n])[1] < IN_FOCUS)
    return [Candidate(*_at_full_size(candidates[n], scale), expected[n]) for n in order]


def _at_full_size(guess: Tensor | Shape, scale: float) -> tuple[Tensor, str]:
    if isinstance(guess, Shape):
        return guess.kernel(scale), guess.described(scale)
    kernel = support.reframed(support.resized(guess, scale))
    return kernel, f"a free-form blur, {support.extent(kernel)} pixels across"
