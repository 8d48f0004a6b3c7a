"""The first stage: read a whole image once, and say what happened to it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from deblur.diagnosis.blind.estimate import estimate
from deblur.diagnosis.blind.screening import screened
from deblur.diagnosis.blind.verdict import Estimate
from deblur.diagnosis.counts.diagnose import diagnose_counts
from deblur.diagnosis.counts.own_psf import from_light, from_stars
from deblur.diagnosis.counts.reading import Counts
from deblur.diagnosis.defects.detect import Defects
from deblur.diagnosis.defects.fill_values import find_fill_values
from deblur.diagnosis.defects.transparency import has_label_channel
from deblur.diagnosis.findings import Diagnosis, Measurement, Photograph, Verdict
from deblur.diagnosis.given import Given, Search
from deblur.diagnosis.photograph import diagnose_photograph
from deblur.diagnosis.psf.checks import require_field_fit
from deblur.diagnosis.psf.given import Blur, Light, central_kernel
from deblur.diagnosis.psf.piecewise import piecewise_constant
from deblur.diagnosis.psf.sizing import with_best_size
from deblur.diagnosis.regions.diagnose import diagnose_regions
from deblur.feasibility.operators.motion import MotionBlur
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.raster import Raster
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.devices import without_autocast
from deblur.ground.errors import InputError, is_out_of_memory
from deblur.ground.notices import Kind, Notice
from deblur.ground.progress import Progress, unwatched

Diagnoser = Callable[[Raster, Given, Progress], Diagnosis]
"""`diagnose`, or something that remembers what it gave."""

Found = TypeVar("Found", Photograph, Measurement)


@torch.no_grad()
@without_autocast()
def diagnose(image: Raster, given: Given, progress: Progress = unwatched) -> Diagnosis:
    """Whatever is `given` replaces the estimate."""
    fills, of_kind = find_fill_values(image), _of_counts if given.is_counted else _of_photograph
    image, found = image.with_gaps_at(fills), None
    try:
        found = of_kind(image, given, progress)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
    if found is None:  # A diagnosis has no tiles to shrink, so it starts again on the CPU.
        torch.cuda.empty_cache()
        found = of_kind(replace(image, device=torch.device("cpu")), given, progress)
    warnings = [Notice(Kind.FILL_VALUE, value=value) for value in fills]
    warnings += [*_noise_warnings(given.options.noise_deviation, image), *found.warnings]
    return replace(found, fill_values=fills, warnings=warnings)


def _of_photograph(image: Raster, given: Given, progress: Progress) -> Photograph:
    if given.linear and not image.has_tone_curve:
        raise InputError(Notice(Kind.NO_TONE_CURVE))
    if given.linear is None and (image.is_raw or not image.has_tone_curve):
        given = replace(given, linear=image.has_tone_curve)
    has_labels = image.alpha is None and has_label_channel(image)
    picture = image.without_last_channel() if has_labels else image
    blur, verify = given.blur.for_image(picture)[0], given.options.verify
    verify = True if verify is None and given.blur.is_estimate else verify
    sharp = screened(picture, given) if blur is None else None
    defects = Defects.none(picture) if sharp else Defects.of(picture, given.mask, picture.alpha)
    if isinstance(blur, Tensor | VaryingBlur):
        diagnosis = diagnose_photograph(defects, *_parts(blur, picture), given, bool(verify))
        if diagnosis.is_blurred and not given.options.is_trusted:
            diagnosis = with_best_size(
                diagnosis, diagnosis.observation(picture), given.options.kernel
            )
    elif isinstance(blur, MotionBlur):
        exact = RegionalBlur(blur.field, blur.shape)
        diagnosis = diagnose_regions(defects, exact, given, bool(verify))
    elif isinstance(blur, RegionalBlur):
        diagnosis = diagnose_regions(defects, blur, given, verify is not False)
    else:
        light = blur if isinstance(blur, Light) else None
        found = sharp or estimate(defects.under(None).observation, given, light, progress)
        is_doubted = found.verdict in (Verdict.FOUND, Verdict.FORCED) if verify is None else verify
        if found.regions is None:
            diagnosis = diagnose_photograph(defects, found.kernel, found.field, given, is_doubted)
        else:
            diagnosis = diagnose_regions(defects, found.regions, given, is_doubted)
            diagnosis = replace(diagnosis, kernel=found.kernel)
        diagnosis = _with(found, replace(diagnosis, warnings=[]))
    warnings = [Notice(Kind.LABEL_CHANNEL)] * has_labels + diagnosis.warnings
    return replace(diagnosis, has_label_channel=has_labels, warnings=warnings)


def _of_counts(image: Raster, given: Given, progress: Progress) -> Measurement:
    if given.linear:
        raise InputError("counts and volumes take no tone curve")
    blur, depth_step = given.blur.for_image(image)
    if isinstance(blur, RegionalBlur | MotionBlur):
        raise InputError("that blur is for a photograph; photon counts need a kernel")
    if isinstance(blur, Tensor | VaryingBlur):
        diagnosis = diagnose_counts(image, *_parts(blur, image), given, progress)
    else:
        found = _own_psf(image, blur, given)
        diagnosis = _with(found, diagnose_counts(image, found.kernel, None, given, progress))
    return replace(diagnosis, depth_step=depth_step)


def _own_psf(image: Raster, blur: Blur | None, given: Given) -> Estimate:
    counts = Counts.of(image, given)
    if isinstance(blur, Light):
        return from_light(counts, blur)
    if found := from_stars(counts, given, blur is not None):
        return found
    if given.is_measurement and not given.options.force:
        point = torch.ones([1] * (2 + image.is_volume), dtype=torch.float64, device="cpu")
        return Estimate(point, Verdict.UNEXPLAINED, Notice(Kind.NO_PSF, "left unchanged: "))
    observation = Defects.of(image, given.mask, None).under(None).observation
    found = estimate(observation, replace(given, search=Search.FRAME))
    return replace(found, warnings=[Notice(Kind.PSF_GUESSED)] * (found.kernel.numel() > 1))


def _parts(blur: Tensor | VaryingBlur, image: Raster) -> tuple[Tensor, VaryingBlur | None]:
    """The central kernel, and the whole blur if it varies."""
    if isinstance(blur, Tensor):
        return blur, None
    require_field_fit(blur, image.shape)
    return central_kernel(blur), piecewise_constant(blur)


def _with(found: Estimate, diagnosis: Found) -> Found:
    """Of an image that is left alone, nothing is said but why."""
    diagnosis = replace(diagnosis, verdict=found.verdict, runners_up=found.runners_up)
    remarks = [found.description, *diagnosis.remarks * diagnosis.is_blurred]
    warnings = found.warnings + diagnosis.warnings * diagnosis.is_blurred
    return replace(diagnosis, remarks=remarks, warnings=warnings)


def _noise_warnings(noise: float | None, image: Raster) -> list[Notice]:
    """Other programs count noise in levels. Floats may well have that much."""
    scale = image.full_scale
    if noise is None or noise < 1 or not image.is_integer:
        return []
    return [Notice(Kind.NOISE_IN_LEVELS, noise=noise, full_scale=scale, fraction=noise / scale)]
