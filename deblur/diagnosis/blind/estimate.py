"""Choose among camera shake, missed focus, slight softness, and no blur at all."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from deblur import kernels
from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.contest import Standing
from deblur.diagnosis.blind.focus import guess_focus, mild_softness
from deblur.diagnosis.blind.gauge import Kind
from deblur.diagnosis.blind.guess import Guess
from deblur.diagnosis.blind.reading import Reading
from deblur.diagnosis.blind.refining import refined
from deblur.diagnosis.blind.shake import IN_FOCUS, guess_from_lights, guess_shake
from deblur.diagnosis.blind.streaks import isolate_light
from deblur.diagnosis.blind.subject import SharpParts
from deblur.diagnosis.blind.view import Survey, View
from deblur.diagnosis.findings import Verdict
from deblur.diagnosis.observation import Observation
from deblur.errors import InputError
from deblur.operators.varying import VaryingBlur
from deblur.raster import Window, support_of, window_of
from deblur.settings import Light, Settings

_LARGEST, _SMALLEST_IMAGE, _RUNNERS_UP = 361, 48, 3
_LEAST_CONTRAST = 1.5  # The picture's deviation over the noise's.
_LEAST_BEND = 0.02
_SURVEYED_SIDE, _LIGHT_SURROUNDINGS = 640, 512
# Radii in pixels: plainly sharp, wide enough to show its kind, slightly soft, plainly no shake.
_PLAINLY_SHARP, _SHOWS, _SLIGHT, _PLAINLY_ROUND = 1.0, 2.0, (1.9, 3.5), 9.0
# In a plain shake, the judge need only not object to a guess of about the size that the gauge read.
_PLAIN_SHAKE, _LIKE_IN_SIZE = 0.75, 0.4
# A repeated streak overrules a guess that is far shorter, and is applied unless the judge objects.
_FAR_LONGER, _TOLERATED = 2.0, 0.6
_MOST_SHAKE = (0.55, 0.38)  # Its chance in missed focus, with the sharp parts and without.
# Decibels: what a guess must gain, also if the picture looks sharp; and focus's head start.
_LEAST_GAIN, _DESPITE_LOOKS, _ROUND_START = 0.3, 1.5, 1.5

_SUBJECT = "the subject is in focus, and a soft background is usually meant; --force sharpens that"
_STREAKED = (
    "the image is shaken, and undoing that would leave rings round its lights; "
    "--force does it all the same, and --strength 0.5 calms them"
)
_UNEXPLAINED = (
    "the image is blurred, but no kernel was found; try --region on a part with clear edges, "
    "--kernel light:x=,y=,size= on a streak of light, or --force with --preview"
)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A kernel, as float64 on the CPU, the verdict in a word and in words, and other guesses."""

    kernel: Tensor
    verdict: Verdict
    description: str
    runners_up: list[Tensor] = dataclasses.field(default_factory=list)
    field: VaryingBlur | None = None


@torch.no_grad()
def estimate(
    observation: Observation,
    settings: Settings,
    progress: Callable[[float], object] = lambda share: None,
) -> Estimate:
    """The blur of an image; a single point if there is none, or none that is credible."""
    survey, size = Survey(observation, _region(observation, settings)), settings.kernel_size
    shortest = min(survey.shape)
    if size is not None and not 3 <= size <= min(_LARGEST, shortest):
        raise InputError(
            f"the kernel size must be from 3 to {_LARGEST} and fit in the image, not {size}"
        )
    if settings.light is not None:
        found = _from_light(survey, settings.light)
    elif shortest < _SMALLEST_IMAGE:
        found = _nothing(Verdict.FEATURELESS, "the image is too small to show its blur")
    else:
        largest = size or min(_LARGEST, shortest // (4 if survey.is_whole else 3))
        found = _identified(survey, largest, settings, progress)
    kernel = found.kernel
    if size is not None and found.field is None:
        kernel = kernels.centred(support.reframed(kernel, 0, size - 1), size, size)
    others = [kernels.normalised(each) for each in found.runners_up[:_RUNNERS_UP]]
    return replace(found, kernel=kernels.normalised(kernel), runners_up=others)


def _region(observation: Observation, settings: Settings) -> Window:
    if settings.region is None:
        whole, mask = observation.raster.whole, settings.mask
        masked = None if mask is None else support_of(torch.from_numpy(mask.copy()), whole)
        return masked or whole
    (left, top, width, height), (rows, columns) = settings.region, observation.raster.shape
    if left + width > columns or top + height > rows:
        raise InputError(f"the region reaches outside the image, which is {columns}×{rows}")
    if min(width, height) < _SMALLEST_IMAGE:
        raise InputError(f"the region must be at least {_SMALLEST_IMAGE} pixels each way")
    return window_of(settings.region)


def _identified(
    survey: Survey, largest: int, settings: Settings, progress: Callable[[float], object]
) -> Estimate:
    view = None if survey.observation.levels.is_constant else survey.view(_SURVEYED_SIDE)
    if view is None or _is_featureless(view):
        return _nothing(Verdict.FEATURELESS, "the image is featureless")
    reading = Reading.of(survey)
    progress(0.1)
    if reading.quantile(0.7) < _PLAINLY_SHARP and not settings.force:
        return _nothing(Verdict.SHARP, "the image is sharp")
    guesses, radius = list[Guess](), reading.quantile(0.3)
    if sharp := _sharp_amid_round_blur(survey, reading):
        if (sharp.is_subject or radius < _PLAINLY_SHARP) and not settings.force:
            return _nothing(Verdict.SHARP, _SUBJECT)
        rest = reading.without(torch.from_numpy(sharp.cells))
        if rest.quantile(0.5) > _SLIGHT[1] or sharp.is_subject:
            guesses = guess_focus(survey, rest, sharp.cells & survey.is_whole)
        if sharp.is_subject:
            return _chosen(guesses, Verdict.FORCED, "sharpened the soft parts: ")
    # A compact shake looks round too, but hardly ever one that is so many pixels wide.
    if not guesses or guesses[0].gain < _LEAST_GAIN or radius < _PLAINLY_ROUND:
        width = reading.quantile(0.6) / 2
        shakes = guess_shake(
            survey, largest, width, settings.linear, lambda x: progress(0.1 + 0.9 * x)
        )
        is_behind = bool(guesses) and shakes[0].gain < guesses[0].gain + _ROUND_START
        guesses = guesses + shakes if is_behind and guesses[0].gain > 0 else shakes + guesses
    # A thin trail leaves sharp detail along its path, so a shake is told by the softer parts.
    is_shaken = reading.share_of(Kind.SHAKE, _SHOWS) > _PLAIN_SHAKE
    if is_shaken := is_shaken and reading.quantile(0.6) > _SLIGHT[1]:
        radius = reading.quantile(0.6)
    best = guesses[0]
    streak = guess_from_lights(survey, largest) if best.gain < _DESPITE_LOOKS else None
    is_belied = streak is not None and _width(streak) > _FAR_LONGER * _width(best)
    if streak is not None and is_belied and streak.gain > -_TOLERATED:
        return _chosen([streak, *guesses], Verdict.FOUND, "found ")
    if not is_belied and _is_credible(best, radius, is_shaken):
        return _chosen(guesses, Verdict.FOUND, "found ")
    if not is_shaken and reading.quantile(0.1) < _PLAINLY_SHARP:
        radius = reading.quantile(0.1)
    return _in_doubt(guesses, streak, radius, settings.force)


def _sharp_amid_round_blur(survey: Survey, reading: Reading) -> SharpParts | None:
    """None if the blur is not round. To the gauge, a sharp part amid soft ones hints at a shake."""
    if reading.quantile(0.8) < _SHOWS or reading.share_of(Kind.SHAKE, _SHOWS) > _MOST_SHAKE[0]:
        return None
    sharp = SharpParts.of(survey, reading.quantile(0.6))
    if sharp.is_subject and sharp.is_refuted_by(reading):
        return None
    rest = reading.without(torch.from_numpy(sharp.cells))
    return sharp if rest.share_of(Kind.SHAKE, _SHOWS) < _MOST_SHAKE[1] else None


def _width(guess: Guess) -> float:
    return kernels.widths(guess.kernel)[1]


def _is_credible(guess: Guess, radius: float, is_shaken: bool) -> bool:
    """`radius` is that which the picture seems to have."""
    width = _width(guess)
    if is_shaken and 2 * width > _LIKE_IN_SIZE * radius and guess.gain > -_LEAST_GAIN:
        return True
    is_soft = guess.field is not None or width >= IN_FOCUS
    return is_soft and guess.gain >= (_DESPITE_LOOKS if radius < _SLIGHT[0] else _LEAST_GAIN)


def _in_doubt(guesses: list[Guess], streak: Guess | None, radius: float, force: bool) -> Estimate:
    guesses = [streak, *guesses] if streak else guesses
    if force:
        return _chosen(guesses, Verdict.FORCED, "forced a doubtful guess: ")
    if streak:
        nothing = _nothing(Verdict.UNEXPLAINED, _STREAKED)
    elif radius < _SLIGHT[0]:
        nothing = _nothing(Verdict.SHARP, "the image is sharp")
    elif radius < _SLIGHT[1]:
        return _chosen([mild_softness(radius), *guesses], Verdict.FOUND, "found ")
    else:
        nothing = _nothing(Verdict.UNEXPLAINED, _UNEXPLAINED)
    return replace(nothing, runners_up=[guess.kernel for guess in guesses])


def _chosen(guesses: list[Guess], verdict: Verdict, words: str) -> Estimate:
    best, others = guesses[0], [guess.kernel for guess in guesses[1:]]
    return Estimate(best.kernel, verdict, words + best.name, others, best.field)


def _is_featureless(view: View) -> bool:
    """Noise alone, or an even slope, which looks the same under any blur."""
    coarse = avg_pool2d(view.grey[None], 4)
    bend = max(float(coarse.diff(2, dim).abs().max()) for dim in (1, 2))
    return bend < _LEAST_BEND or float(view.grey.std()) <= _LEAST_CONTRAST * view.noise


def _from_light(survey: Survey, light: Light) -> Estimate:
    raster, place = survey.observation.raster, f"{light.x},{light.y}"
    if light.y >= raster.shape[0] or light.x >= raster.shape[1]:
        raise InputError("the light lies outside the image, which is {1}×{0}".format(*raster.shape))
    centre = range(light.y, light.y + 1), range(light.x, light.x + 1)
    kernel, is_cut = isolate_light(survey.at(raster.around(centre, light.size // 2)))
    if kernel is None:
        raise InputError(
            f"no light stands out near {place}; check x and y, which count from the top left "
            "corner, or raise its size"
        )
    if is_cut:
        raise InputError(
            f"the light at {place} runs out of its square; centre it, or raise its size"
        )
    choices = [kernel]
    if min(survey.shape) >= max(_SMALLEST_IMAGE, 2 * len(kernel)):
        # Clipping thickens a streak and evens it out, which the rest of the picture can correct.
        view = survey.view(max(_LIGHT_SURROUNDINGS, 3 * len(kernel)))
        better = refined(view.in_linear_light(), choices, 6)
        choices = Standing.of(view, 1, choices + better).kernels
    return Estimate(choices[0], Verdict.GIVEN, f"took the light at {place}", choices[1:])


def _nothing(verdict: Verdict, reason: str) -> Estimate:
    return Estimate(support.point(), verdict, f"left unchanged: {reason}")
