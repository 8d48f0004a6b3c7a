"""Know a large picture for sharp from a few patches and a small copy, and spare it the search."""

import math
from dataclasses import replace

from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.blind.scoring.blur_map import IN_FOCUS, BlurMap
from deblur.diagnosis.blind.verdict import Estimate, nothing
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.findings import Verdict
from deblur.diagnosis.given import Given
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.regions.motion import (
    Motion,
    affordable,
    closer_scale,
    reading_scale,
    smeared_parts,
)
from deblur.formation.raster import Raster, Window
from deblur.ground.notices import Kind, Notice

_LARGE = 3_000_000  # Pixels. A smaller picture is read whole as soon.
_PATCH, _PATCHES = 256, 4  # Pixels, and patches each way.
_IN_FOCUS_SHARE = 0.35  # Of the detail. No shake or missed focus leaves so much.
_LENS = 1.5  # A radius in pixels that any lens leaves on so many of them.
_SOFT_SHARE = 0.15


def screened(image: Raster, given: Given) -> Estimate | None:
    """None unless it is sharp, and nothing in it seems to have moved."""
    options = given.options
    is_steered = options.force or options.region or options.kernel_size or given.mask is not None
    if is_steered or math.prod(image.shape) < _LARGE or min(image.shape) < 2 * _PATCH:
        return None
    scale = reading_scale(image.shape)
    small = Raster(image.reduced(image.whole, scale), 1.0, image.device)
    overview = Survey((plain := Observation.of(small)), small.whole)
    if (
        plain.levels.is_constant
        or (coarse := BlurMap.of(overview)).quantile(_IN_FOCUS_SHARE) >= IN_FOCUS
    ):
        return None
    whole = Observation(image, plain.levels, plain.clipping, Bitmap(image.shape))
    fine = BlurMap.of_patches(Survey(whole, image.whole), image.patches(_PATCH, _PATCHES))
    if fine.quantile(_IN_FOCUS_SHARE) >= _LENS:
        return None
    if _may_have_moved(whole, smeared_parts(BlurMap.of_one_scale(overview), 1), scale):
        return None
    has_soft_part = coarse.quantile(1 - _SOFT_SHARE) > IN_FOCUS
    return nothing(
        Verdict.SHARP, Notice(Kind.SUBJECT_IN_FOCUS) if has_soft_part else "the image is sharp"
    )


def _may_have_moved(observation: Observation, parts: list[Window], scale: int) -> bool:
    """Whether any did of those `parts` of a copy so many times smaller."""
    image, closer = observation.raster, closer_scale(scale)
    close = affordable(parts, scale / closer)
    for part in parts:
        axes = zip(image.whole, part, strict=True)
        rows, columns = (axis[scale * x.start : scale * x.stop] for axis, x in axes)
        pixels = image.reduced((rows, columns), closer if part in close else scale)
        crop = Raster(pixels, 1.0, image.device)
        survey = Survey(replace(observation, raster=crop, ignored=Bitmap(crop.shape)), crop.whole)
        motion = Motion.find(survey, BlurMap.of(survey), 0)
        if motion is not None and (motion.gain or motion.is_suspected):
            return True
    return False
