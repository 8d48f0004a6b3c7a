"""Candidates for a shake: the search's best, refined, and its local forms."""

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.fitting.refining import made_exact
from deblur.diagnosis.blind.fitting.trail import Trail
from deblur.diagnosis.blind.proposers.roll import propose_local_trails
from deblur.diagnosis.blind.proposers.search import regrown, search
from deblur.diagnosis.blind.scoring.blur_map import IN_FOCUS, BlurMap
from deblur.diagnosis.blind.view import Survey
from deblur.ground.progress import Progress
from deblur.ground.threads import concurrently

_WHOLE = 0.7  # A trail under this share of the blur map's radius may be only part of the shake.
_KEPT = 0.6  # Of a trail's radius, by a refinement that has not lost its faint part.


def propose_shakes(
    survey: Survey, blur_map: BlurMap, largest: int, linear: bool | None, progress: Progress
) -> list[Candidate]:
    """Of about `largest` pixels at most."""
    least = _WHOLE * blur_map.quantile(0.4)
    ranked = [trail for trail in search(survey, largest, least) if trail.radius > IN_FOCUS]
    progress(0.5)
    if not ranked:
        return []
    leaders = dict.fromkeys([ranked[0], *[trail for trail in ranked if trail.radius >= least][:1]])
    winners = concurrently(lambda trail: made_exact(survey, trail, linear), leaders)
    progress(0.9)
    return _candidates(survey, winners, largest)


def propose_shakes_along(survey: Survey, line: Tensor, linear: bool | None) -> list[Candidate]:
    """From a straight motion that was read in the picture; none if that is all that is found.

    A camera that rested for part of the exposure leaves sharp detail under a faint trail. A search
    from a point stays at that point, and even a refinement can be drawn back to it.
    """
    straight = Trail(support.tidied(support.stacked([line])[0, 0]), 1)
    rough = regrown(survey, straight)[1]
    fine = made_exact(survey, rough, linear)
    trail = fine if fine.radius > _KEPT * rough.radius else rough
    return [] if trail.is_like(straight) else _candidates(survey, [trail], max(survey.shape))


def _candidates(survey: Survey, trails: list[Trail], largest: int) -> list[Candidate]:
    """Each as one kernel, and the first also as it changes across the frame."""
    whole = [_free_form(each, largest) for each in trails]
    return [*whole, *propose_local_trails(survey, trails[0])]


def _free_form(trail: Trail, largest: int) -> Candidate:
    kernel = support.reframed(trail.at(1), 0, 2 * largest)
    name = f"a free-form blur, {support.extent(kernel)} pixels across"
    return Candidate(kernel, name, Source.SHAKE, trail=trail)
