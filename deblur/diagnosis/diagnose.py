"""The first stage: read a whole image once, and say what happened to it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from deblur.devices import without_autocast
from deblur.diagnosis.blind.estimate import estimate
from deblur.diagnosis.blind.verdict import Estimate
from deblur.diagnosis.counts.diagnose import Counts, diagnose_counts
from deblur.diagnosis.counts.own_psf import from_light, from_stars
from deblur.diagnosis.defects.detect import Defects
from deblur.diagnosis.defects.fill_values import find_fill_values
from deblur.diagnosis.defects.transparency import has_label_channel
from deblur.diagnosis.findings import Diagnosis, Verdict
from deblur.diagnosis.photograph import diagnose_photograph
from deblur.diagnosis.psf.checks import require_field_fit
from deblur.diagnosis.psf.given import Blur, GivenBlur, Light, central_kernel
from deblur.diagnosis.psf.piecewise import piecewise_constant
from deblur.errors import InputError, is_out_of_memory
from deblur.image import InputImage
from deblur.notices import Kind, Notice
from deblur.operators.varying import VaryingBlur
from deblur.options import Options
from deblur.progress import Progress, unwatched

Result = TypeVar("Result")


@torch.no_grad()
@without_autocast()
def diagnose(image: InputImage, options: Options, progress: Progress = unwatched) -> Diagnosis:
    """Whatever `options` give replaces the estimate. Their files must have been read."""
    if not image.has_tone_curve:
        if options.linear:
            raise InputError(Notice(Kind.NO_TONE_CURVE))
        options = replace(options, linear=False)
    is_counted = options.is_counted(image.is_measurement)
    if image.is_raw and options.linear is None and not is_counted:
        options = replace(options, linear=True)
    fills = find_fill_values(image.raster)
    image = replace(image, raster=image.raster.with_gaps_at(fills))
    picture = image if is_counted else _without_labels(image)
    found = _with_memory(picture, lambda placed: _diagnose(placed, options, progress))
    labels = [Notice(Kind.LABEL_CHANNEL)] * (picture is not image)
    warnings = [Notice(Kind.FILL_VALUE, value=value) for value in fills] + labels
    warnings += [*_noise_warnings(options.noise_deviation, image), *found.warnings]
    return replace(found, fill_values=fills, has_label_channel=bool(labels), warnings=warnings)


@torch.no_grad()
@without_autocast()
def estimate_blur(image: InputImage, options: Options) -> Estimate:
    """The part of `diagnose` that ends with the kernel."""

    def work(placed: InputImage) -> Estimate:
        defects = Defects.of(placed.raster, options.mask, None)
        return estimate(defects.under(None).observation, options)

    return _with_memory(_without_labels(image), work)


def _diagnose(image: InputImage, options: Options, progress: Progress) -> Diagnosis:
    blur, depth_step = GivenBlur.of(options).for_image(image)
    if options.is_counted(image.is_measurement):
        return replace(_of_counts(image, blur, options, progress), depth_step=depth_step)
    defects = Defects.of(image.raster, options.mask, image.alpha)
    if isinstance(blur, Tensor):
        return diagnose_photograph(defects, blur, None, options)
    if isinstance(blur, VaryingBlur):
        return diagnose_photograph(defects, central_kernel(blur), piecewise_constant(blur), options)
    light = blur if isinstance(blur, Light) else None
    found = estimate(defects.under(None).observation, options, light, progress)
    if options.verify is None:
        options = replace(options, verify=found.verdict is Verdict.FOUND)
    diagnosis = diagnose_photograph(defects, found.kernel, found.field, options)
    remarks = diagnosis.remarks * diagnosis.is_blurred
    return _with(found, replace(diagnosis, remarks=remarks, warnings=found.warnings))


def _of_counts(
    image: InputImage, blur: Blur | None, options: Options, progress: Progress
) -> Diagnosis:
    if options.linear:
        raise InputError("counts and volumes take no tone curve")
    if isinstance(blur, Tensor):
        return diagnose_counts(image, blur, None, options, progress)
    if isinstance(blur, VaryingBlur):
        require_field_fit(blur, image.raster.shape)
        field = piecewise_constant(blur)
        return diagnose_counts(image, central_kernel(blur), field, options, progress)
    if isinstance(blur, Light):
        found: Estimate | None = from_light(Counts.of(image, options), blur)
    else:
        found = from_stars(Counts.of(image, options), options, blur is not None)
    guessed = []
    if found is None and image.is_measurement and not options.force:
        point = torch.ones([1] * (2 + image.is_volume), dtype=torch.float64, device="cpu")
        found = Estimate(point, Verdict.UNEXPLAINED, Notice(Kind.NO_PSF, "left unchanged: "))
    elif found is None:
        found, guessed = estimate_blur(image, options), [Notice(Kind.PSF_GUESSED)]
    diagnosis = diagnose_counts(image, found.kernel, None, options, progress)
    if not (diagnosis := replace(diagnosis, verdict=found.verdict)).is_blurred:
        return _with(found, replace(diagnosis, remarks=[], warnings=[]))
    return _with(found, replace(diagnosis, warnings=guessed + diagnosis.warnings))


def _with(found: Estimate, diagnosis: Diagnosis) -> Diagnosis:
    remarks = [found.description, *diagnosis.remarks]
    return replace(diagnosis, verdict=found.verdict, runners_up=found.runners_up, remarks=remarks)


def _without_labels(image: InputImage) -> InputImage:
    if image.alpha is None and has_label_channel(image.raster):
        return replace(image, raster=image.raster.without_last_channel())
    return image


def _noise_warnings(noise: float | None, image: InputImage) -> list[Notice]:
    """Other programs count noise in levels. Floats may well have that much."""
    scale = image.raster.full_scale
    if noise is None or noise < 1 or not image.raster.is_integer:
        return []
    return [Notice(Kind.NOISE_IN_LEVELS, noise=noise, full_scale=scale, fraction=noise / scale)]


def _with_memory(image: InputImage, work: Callable[[InputImage], Result]) -> Result:
    """A diagnosis has no tiles to shrink, so if memory runs out it starts again on the CPU."""
    try:
        return work(image)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
    torch.cuda.empty_cache()
    return work(replace(image, raster=replace(image.raster, device=torch.device("cpu"))))
