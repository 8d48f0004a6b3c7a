"""Choose among camera shake, missed focus, slight softness, and no blur at all."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import torch
from torch.nn.functional import avg_pool2d

from deblur import kernels, notices
from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate
from deblur.diagnosis.blind.fitting.refining import refined
from deblur.diagnosis.blind.proposers.defocus import propose_defocus
from deblur.diagnosis.blind.proposers.shake import propose_shakes
from deblur.diagnosis.blind.proposers.streaks import light_kernel, square_of
from deblur.diagnosis.blind.proposers.subject import SharpParts
from deblur.diagnosis.blind.proposers.supports import Ranking
from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.scoring.blur_map_network import Kind
from deblur.diagnosis.blind.verdict import (
    LEAST_GAIN,
    PLAINLY_SHARP,
    SHOWS,
    SLIGHT,
    Estimate,
    chosen,
    is_decisive_trail,
    nothing,
    verdict_on,
)
from deblur.diagnosis.blind.view import Survey, View
from deblur.diagnosis.defects.screens import has_halftone, is_interlaced
from deblur.diagnosis.findings import Verdict
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.psf.given import Light
from deblur.diagnosis.tone.linear_light import has_tone_curve
from deblur.errors import InputError
from deblur.options import Options
from deblur.raster import Window, support_of, window_of

_LARGEST, _SMALLEST_IMAGE, _RUNNERS_UP = 361, 48, 3
_LEAST_CONTRAST = 1.5  # The picture's deviation over the noise's.
_LEAST_BEND = 0.02
_SURVEYED_SIDE, _LIGHT_SURROUNDINGS = 640, 512
_PLAINLY_ROUND = 9.0  # A radius in pixels that is no shake's.
_MOST_SHAKE = (0.55, 0.38)  # Its chance in missed focus, with the sharp parts and without.
_HINT = 0.2  # A chance of shake that is worth a search, though a subject seems to be in focus.
_ROUND_START = 1.5  # The head start of missed focus, in decibels.


@torch.no_grad()
def estimate(
    observation: Observation,
    options: Options,
    light: Light | None = None,
    progress: Callable[[float], object] = lambda share: None,
) -> Estimate:
    """The blur of an image; a single point if there is none, or none that is credible."""
    survey, size = Survey(observation, region_of(observation, options)), options.kernel_size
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
        found = _identified(survey, largest, options, progress)
    kernel = found.kernel
    if size is not None and found.field is None:
        kernel = kernels.centred(support.reframed(kernel, 0, size - 1), size, size)
    others = [kernels.normalised(each) for each in found.runners_up[:_RUNNERS_UP]]
    return replace(found, kernel=kernels.normalised(kernel), runners_up=others)


def region_of(observation: Observation, options: Options) -> Window:
    """Where to estimate: the region that is given, or all that the mask leaves."""
    if options.region is None:
        whole, mask = observation.raster.whole, options.mask
        masked = None if mask is None else support_of(torch.from_numpy(mask.copy()), whole)
        return masked or whole
    (left, top, width, height), (rows, columns) = options.region, observation.raster.shape
    if left + width > columns or top + height > rows:
        raise InputError(f"the region reaches outside the image, which is {columns}×{rows}")
    if min(width, height) < _SMALLEST_IMAGE:
        raise InputError(f"the region must be at least {_SMALLEST_IMAGE} pixels each way")
    return window_of(options.region)


def _identified(
    survey: Survey, largest: int, options: Options, progress: Callable[[float], object]
) -> Estimate:
    view = None if survey.observation.levels.is_constant else survey.view(_SURVEYED_SIDE)
    if view is None or _is_featureless(view):
        return nothing(Verdict.FEATURELESS, "the image is featureless")
    if not options.force and (screen := _screen_over(view)):
        none = nothing(Verdict.UNEXPLAINED, "a pattern of lines or dots hides its blur")
        return replace(none, warnings=[notices.Notice(screen)])
    blur_map = BlurMap.of(survey)
    progress(0.1)
    if blur_map.quantile(0.7) < PLAINLY_SHARP and not options.force:
        return nothing(Verdict.SHARP, "the image is sharp")
    candidates, radius = list[Candidate](), blur_map.quantile(0.3)

    @cache
    def shakes() -> list[Candidate]:
        width, linear = blur_map.quantile(0.6) / 2, options.linear
        return propose_shakes(survey, largest, width, linear, lambda x: progress(0.1 + 0.9 * x))

    if sharp := _sharp_amid_round_blur(survey, blur_map):
        rest = blur_map.without(torch.from_numpy(sharp.cells))
        # Fine detail that the blur map does not see as sharp may be what a shake has spared.
        is_open = blur_map.quantile(0.05) > SLIGHT[1] and rest.share_of(Kind.SHAKE, SHOWS) > _HINT
        if sharp.is_subject and is_open and is_decisive_trail(shakes()[0]):
            return chosen(shakes(), Verdict.FOUND, "found ")
        if (sharp.is_subject or radius < PLAINLY_SHARP) and not options.force:
            return nothing(Verdict.SHARP, notices.Notice(notices.Kind.SUBJECT_IN_FOCUS))
        if rest.quantile(0.5) > SLIGHT[1] or sharp.is_subject:
            candidates = propose_defocus(survey, rest, sharp.cells & survey.is_whole)
        if sharp.is_subject:
            return chosen(candidates, Verdict.FORCED, "sharpened the soft parts: ")
    # A compact shake looks round too, but hardly ever one that is so many pixels wide.
    if not candidates or candidates[0].gain < LEAST_GAIN or radius < _PLAINLY_ROUND:
        is_behind = bool(candidates) and shakes()[0].gain < candidates[0].gain + _ROUND_START
        candidates = (
            candidates + shakes() if is_behind and candidates[0].gain > 0 else shakes() + candidates
        )
    return verdict_on(candidates, survey, blur_map, largest, options.force)


def _sharp_amid_round_blur(survey: Survey, blur_map: BlurMap) -> SharpParts | None:
    """None if the blur is not round. To the map, a sharp part amid soft ones hints at a shake."""
    if blur_map.quantile(0.8) < SHOWS or blur_map.share_of(Kind.SHAKE, SHOWS) > _MOST_SHAKE[0]:
        return None
    sharp = SharpParts.of(survey, blur_map.quantile(0.6))
    if sharp.is_subject and sharp.is_refuted_by(blur_map):
        return None
    rest = blur_map.without(torch.from_numpy(sharp.cells))
    return sharp if rest.share_of(Kind.SHAKE, SHOWS) < _MOST_SHAKE[1] else None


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
        better = refined(view.in_linear_light(), choices, 6)
        choices = Ranking.of(view, 1, choices + better).kernels
    return Estimate(choices[0], Verdict.GIVEN, f"took the light at {place}", choices[1:])
