"""Find the blur of an image: propose candidates, score them alike, and apply one rule."""

from dataclasses import replace
from functools import partial
from itertools import chain

import torch
from torch.nn.functional import avg_pool2d

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate
from deblur.diagnosis.blind.finishing import finished
from deblur.diagnosis.blind.fitting.refining import refined
from deblur.diagnosis.blind.light import light_kernel, square_of
from deblur.diagnosis.blind.proposers.defocus import propose_defocus
from deblur.diagnosis.blind.proposers.roll import propose_steady_roll
from deblur.diagnosis.blind.proposers.shake import propose_shakes
from deblur.diagnosis.blind.proposers.shapes import propose_line
from deblur.diagnosis.blind.proposers.streaks import propose_streak
from deblur.diagnosis.blind.scoring.blur_map import IN_FOCUS, SHOWS, BlurMap
from deblur.diagnosis.blind.scoring.blur_map_network import Kind
from deblur.diagnosis.blind.scoring.features import Features
from deblur.diagnosis.blind.scoring.scorer import gains
from deblur.diagnosis.blind.verdict import (
    VISIBLE_GAIN,
    Estimate,
    assessed,
    nothing,
    verdict_on,
)
from deblur.diagnosis.blind.view import Survey, View
from deblur.diagnosis.defects.screens import has_halftone, is_interlaced
from deblur.diagnosis.findings import Verdict
from deblur.diagnosis.given import Given, Search
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.psf.given import Light
from deblur.diagnosis.regions.estimate import by_region
from deblur.diagnosis.tone.linear_light import has_tone_curve
from deblur.feasibility import kernels
from deblur.formation.raster import Window, support_of, window_of
from deblur.ground import notices
from deblur.ground.errors import InputError
from deblur.ground.progress import Progress, part_of, unwatched
from deblur.ground.threads import concurrently

_LARGEST, _SMALLEST_IMAGE, _RUNNERS_UP = 361, 48, 3
_LEAST_CONTRAST = 1.5  # The picture's deviation over the noise's.
# A blur is a lens's if so little of it looks shaken, and it is wider than so many pixels.
_LEAST_SHAKEN, _COMPACT = 0.4, 6.0
# A trail is no longer than so many of the blur map's radii, or pixels if it is too thin to read.
# A far longer one would be scored at so coarse a scale that its harm could not be seen.
_TRAIL_PER_RADIUS, _ANY_TRAIL = 6, 64
# A lone subject on an empty ground, such as a planet, looks like a point under its own shape.
_MOST_OF_SUBJECT = 1 / 3
_LEAST_BEND = 0.02
_SURVEYED_SIDE, _LIGHT_SURROUNDINGS = 640, 512


@torch.no_grad()
def estimate(
    observation: Observation,
    given: Given,
    light: Light | None = None,
    progress: Progress = unwatched,
) -> Estimate:
    """The blur of an image; a single point if there is none, or none that is credible."""
    survey, size = Survey(observation, region_of(observation, given)), given.options.kernel_size
    shortest = min(survey.shape)
    if size is not None and not 3 <= size <= min(_LARGEST, shortest):
        raise InputError(
            f"the kernel size must be from 3 to {_LARGEST} and fit in the image, not {size}"
        )
    if light is not None:
        found = _from_light(survey, light)
    elif shortest < _SMALLEST_IMAGE:
        found = nothing(Verdict.FEATURELESS, "the image is too small to show its blur")
    else:
        largest = size or min(_LARGEST, shortest // (4 if survey.is_whole else 3))
        found = _identified(survey, largest, given, progress)
    kernel = found.kernel
    if size is not None and found.field is None:
        kernel = kernels.centred(support.reframed(kernel, 0, size - 1), size, size)
    others = [kernels.normalised(each) for each in found.runners_up[:_RUNNERS_UP]]
    return replace(found, kernel=kernels.normalised(kernel), runners_up=others)


def region_of(observation: Observation, given: Given) -> Window:
    """Where to estimate: the region that is given, or all that the mask leaves."""
    if given.options.region is None:
        whole, mask = observation.raster.whole, given.mask
        masked = None if mask is None else support_of(torch.from_numpy(mask.copy()), whole)
        return masked or whole
    (left, top, width, height), (rows, columns) = given.options.region, observation.raster.shape
    if left + width > columns or top + height > rows:
        raise InputError(f"the region reaches outside the image, which is {columns}×{rows}")
    if min(width, height) < _SMALLEST_IMAGE:
        raise InputError(f"the region must be at least {_SMALLEST_IMAGE} pixels each way")
    return window_of(given.options.region)


def _identified(survey: Survey, largest: int, given: Given, progress: Progress) -> Estimate:
    view = None if survey.observation.levels.is_constant else survey.view(_SURVEYED_SIDE)
    if view is None or _is_featureless(view):
        return nothing(Verdict.FEATURELESS, "the image is featureless")
    if not given.options.force and (screen := _screen_over(view)):
        none = nothing(Verdict.UNEXPLAINED, "a pattern of lines or dots hides its blur")
        return replace(none, warnings=[notices.Notice(screen)])
    features, options = Features(survey, BlurMap.of(survey)), given.options
    progress(0.1)
    found = _over_the_frame(features, largest, given, part_of(progress, 0.1, 0.7))
    wants_one_kernel = options.region or options.kernel_size or options.is_circular
    if Search.MOTION in given.search and not wants_one_kernel:
        found = by_region(found, features, given)
    return finished(survey, found)


def _over_the_frame(features: Features, largest: int, given: Given, progress: Progress) -> Estimate:
    survey, blur_map = features.survey, features.blur_map
    force, is_asked = given.options.force, given.options.region is not None
    if Search.FRAME not in given.search or (blur_map.is_plainly_sharp and not (force or is_asked)):
        return nothing(Verdict.SHARP, "the image is sharp")
    if given.options.kernel_size is None:
        largest = min(largest, max(_ANY_TRAIL, round(_TRAIL_PER_RADIUS * blur_map.quantile(0.85))))
    longest = _MOST_OF_SUBJECT * survey.subject_extent
    candidates = proposed(features, largest, given.linear, progress)
    if longest < _MOST_OF_SUBJECT * max(survey.shape) / 2:
        candidates = [each for each in candidates if support.extent(each.kernel) <= longest]
    if not candidates:
        return nothing(Verdict.FEATURELESS, "its one subject is too small to show its blur")
    found = verdict_on(*assessed(features, candidates), force)
    if is_asked and found.verdict is Verdict.SHARP:  # Whoever chose the area saw a blur there.
        none = nothing(Verdict.UNEXPLAINED, notices.Notice(notices.Kind.NO_KERNEL_IN_REGION))
        return replace(none, runners_up=found.runners_up)
    return found


def proposed(
    features: Features, largest: int, linear: bool | None = None, progress: Progress = unwatched
) -> list[Candidate]:
    """Those of every source, but for any that would change nothing.

    A wide blur that looks like missed focus is searched for a shake only if disks gain little.
    """
    survey, blur_map = features.survey, features.blur_map
    focus = propose_defocus(survey, blur_map, features.subject)
    is_lens = (
        blur_map.share_of(Kind.SHAKE, SHOWS) < _LEAST_SHAKEN and blur_map.quantile(0.3) > _COMPACT
    )
    if is_lens and max(each.gain for each in assessed(features, focus)[0]) >= VISIBLE_GAIN:
        return focus
    others = (
        partial(propose_streak, survey, largest, linear),
        partial(propose_line, survey, largest),
        partial(propose_steady_roll, survey),
    )
    shakes = propose_shakes(survey, blur_map, largest, linear, progress)
    found = [*shakes, *chain(*concurrently(lambda propose: propose(), others)), *focus]
    return [each for each in found if each.radius > IN_FOCUS] or found[-1:]


def _screen_over(view: View) -> notices.Kind | None:
    if is_interlaced(view.grey):
        return notices.Kind.INTERLACED
    return notices.Kind.HALFTONE if has_halftone(view.grey) else None


def _is_featureless(view: View) -> bool:
    """Noise alone, or an even slope, which looks the same under any blur."""
    coarse = avg_pool2d(view.grey[None], 4)
    bend = max(float(coarse.diff(2, dim).abs().max()) for dim in (1, 2))
    return bend < _LEAST_BEND or float(view.grey.std()) <= _LEAST_CONTRAST * view.noise


def _from_light(survey: Survey, light: Light) -> Estimate:
    square, place = survey.at(square_of(light, survey.observation.raster)), f"{light.x},{light.y}"
    kernel = light_kernel(square.in_linear_light().grey.cpu().numpy(), light).float()
    choices = [kernel]
    # Clipping and a tone curve change a streak, which the rest of the picture can correct.
    is_true = not (square.clipped.any() or has_tone_curve(survey.observation.levels))
    if not is_true and min(survey.shape) >= max(_SMALLEST_IMAGE, 2 * len(kernel)):
        view = survey.view(max(_LIGHT_SURROUNDINGS, 3 * len(kernel)))
        choices.append(refined(view.in_linear_light(), kernel))
        drawn, corrected = gains(view, choices)
        choices = choices[::-1] if corrected > drawn else choices
    return Estimate(choices[0], Verdict.GIVEN, f"took the light at {place}", choices[1:])
