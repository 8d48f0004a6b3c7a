"""The diagnosis of a measurement: photon counts, a volume, or point sources.

Its kernel is believed, and pixels are set aside only if they are masked, missing, saturated, or
spikes that are far narrower than it.
"""

import math
from dataclasses import replace

from torch import Tensor

from deblur.diagnosis.counts.background import Background
from deblur.diagnosis.counts.cells import Cells
from deblur.diagnosis.counts.diffuse import find_diffuse_light
from deblur.diagnosis.counts.reading import Counts
from deblur.diagnosis.counts.spikes import find_spikes
from deblur.diagnosis.counts.stopping import MOST_ITERATIONS, richest_window, try_iterations
from deblur.diagnosis.findings import Measurement
from deblur.diagnosis.given import Given
from deblur.diagnosis.observation import Sample
from deblur.diagnosis.psf.bead import shift_warnings
from deblur.diagnosis.psf.checks import size_in_words
from deblur.diagnosis.psf.point_sources import has_peaks_only
from deblur.feasibility import kernels
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.raster import Raster
from deblur.ground.notices import Kind, Message, Notice
from deblur.ground.progress import Progress

_BRIGHT = 0.99  # A true background is never above this share of the samples.
_SURVEYED = 2000


def diagnose_counts(
    image: Raster, kernel: Tensor, field: VaryingBlur | None, given: Given, progress: Progress
) -> Measurement:
    """With a `field`, `kernel` is its central one."""
    counts, options = Counts.of(image, given, kernel), given.options
    share, photons = given.blur.recorded_share(image, kernel), counts.photons
    shape = image.samples.shape[-kernel.ndim :]
    if options.is_circular:
        kernels.require_fit(kernel, shape)
    # What lies further off than the image is long never reaches one pixel from another.
    reach = (min(side, 2 * length - 1) for side, length in zip(kernel.shape, shape, strict=True))
    kernel = kernels.centred(kernel, *reach)
    observation = counts.under(found := counts.background(kernel), kernel)
    background = observation.background
    assert background is not None
    untouched, spikes = observation.ignored, find_spikes(observation, kernel)
    observation = replace(observation, ignored=untouched | spikes)
    window = richest_window(counts.cells, image.shape, image.is_volume)
    has_points, diffuse = _shows_points(observation.read(window), kernel), None
    if has_points and not image.is_volume:
        cells = Cells.of(counts.observation, kernel)
        diffuse = find_diffuse_light(cells, photons.of_samples(background.over(cells.centres)))
    mean = float(observation.raster.read(image.survey(_SURVEYED)).mean()) * image.full_scale
    noise = math.sqrt(photons.gain * max(0, max(background.mean, mean) - photons.offset))
    diagnosis = Measurement(
        levels=observation.levels,
        clipping=observation.clipping,
        untouched=untouched,
        repaired=spikes,
        kernel=kernel,
        field=field,
        photons=photons,
        background=background,
        diffuse=diffuse,
        recorded_share=share,
        spans=counts.padding,
        has_points=has_points,
        noise=options.noise_deviation or noise / image.full_scale,
        remarks=[
            *[Notice(Kind.MEASUREMENT)] * given.is_measurement,
            size_in_words(kernel, field),
            *_remarks(counts, background, found, given, noise),
            *[f"hot pixels left out: {spikes.count():,}"] * bool(spikes),
        ],
        warnings=_warnings(counts, background, found, kernel, given),
    )
    # A point comes from a search that found nothing, and so needs no trial.
    if not given.method.stops_early or (kernel.numel() == 1 and not given.blur.sources):
        return diagnosis
    if field is not None:
        kernel = field.kernel_at(*(places[len(places) // 2] for places in window))
    sample = replace(observation, diffuse=diffuse).read(window).for_kernel(kernel)
    problem = sample.in_photons(kernel, options.is_circular and window == image.whole)
    count, has_subpixel_points = try_iterations(problem, progress)
    return replace(
        diagnosis,
        iterations=count,
        is_at_limit=count >= MOST_ITERATIONS and given.iterations is None,
        has_subpixel_points=has_subpixel_points,
    )


def _warnings(
    counts: Counts, background: Background, found: Background | None, kernel: Tensor, given: Given
) -> list[Notice]:
    level, is_subtracted = background.mean, given.options.is_poisson
    is_high = counts.given is not None and counts.quantile(_BRIGHT) + counts.photons.gain < level
    told = {
        Notice(Kind.SATURATED, count=counts.saturated): counts.saturated > 0,
        Notice(Kind.BACKGROUND_UNKNOWN, level=level): found is None and is_subtracted,
        Notice(Kind.BACKGROUND_TOO_HIGH, background=level): is_high,
    }
    warnings = [notice for notice, applies in told.items() if applies] + shift_warnings(kernel)
    is_checked = is_subtracted and given.method.stops_early
    return warnings + (_low_background_warnings(counts, kernel) if is_checked else [])


def _shows_points(sample: Sample, kernel: Tensor) -> bool:
    image = (sample.image if kernel.ndim == 3 else sample.image.sum(0)).float().cpu().numpy()
    return has_peaks_only(image, image.clip(1), kernels.half_maximum_width(kernel))


def _low_background_warnings(counts: Counts, kernel: Tensor) -> list[Notice]:
    """In a field that is mostly empty. No fit shows it, since the scene takes up the excess."""
    if (given := counts.given) is None:
        return []
    raster, levels = counts.observation.raster, counts.observation.levels
    low, median = map(counts.quantile, (0.16, 0.5))
    grain = max(counts.photons.gain, float(levels.grain.mean()) * raster.full_scale)
    is_empty = median - low < 2 * grain  # Noise alone would leave one deviation between them.
    if not (is_empty and median - given.mean > grain):
        return []
    sky = replace(counts, given=None).background(kernel)
    if sky is None or sky.mean - given.mean < grain:
        return []
    return [Notice(Kind.BACKGROUND_TOO_LOW, level=sky.mean, background=given.mean)]


def _remarks(
    counts: Counts, background: Background, found: Background | None, given: Given, noise: float
) -> list[Message]:
    photons = counts.photons
    levels = " to ".join(dict.fromkeys(f"{x:.4g}" for x in background.extremes))
    source = "" if given.background is not None else " (estimated)" if found else " (assumed)"
    follows_light = given.options.is_poisson or given.gain is not None or photons.is_photon_noise
    is_guess = given.gain is None and follows_light and not photons.is_photon_noise
    law = f"Poisson noise; gain {photons.gain:.4g}" + " (estimated)" * (given.gain is None)
    remarks = {
        "padding left out": counts.padding is not None,
        f"background {levels}{source}": True,
        law: follows_light,
        "too few bright pixels to check that gain": is_guess,
        f"noise {noise * math.sqrt(photons.pixel_share):.3g} a pixel": not follows_light,
        "noise that neighbours share": photons.pixel_share < 1,
    }
    return [text for text, applies in remarks.items() if applies]
