"""The diagnosis of a measurement: photon counts, a volume, or point sources.

Its kernel is believed, and no pixel is set aside but those that are masked, missing or saturated.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur import kernels
from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.counts.amplifiers import find_cuts
from deblur.diagnosis.counts.background import Background, Cuts, Surface, given_background
from deblur.diagnosis.counts.cells import Cells
from deblur.diagnosis.counts.diffuse import find_diffuse_light
from deblur.diagnosis.counts.photon_transfer import PhotonTransfer
from deblur.diagnosis.counts.saturation import find_saturation
from deblur.diagnosis.counts.sky import estimate_sky, leaves_haze
from deblur.diagnosis.counts.stopping import MOST_ITERATIONS, richest_window, try_iterations
from deblur.diagnosis.defects.detect import set_aside
from deblur.diagnosis.defects.padding import find_padding, with_rim
from deblur.diagnosis.findings import Diagnosis
from deblur.diagnosis.observation import Observation, Sample
from deblur.diagnosis.psf.bead import shift_warnings
from deblur.diagnosis.psf.checks import size_in_words
from deblur.diagnosis.psf.given import GivenBlur
from deblur.diagnosis.psf.point_sources import has_peaks_only
from deblur.diagnosis.tone.levels import Levels
from deblur.image import InputImage
from deblur.limits import require_plausible_gain
from deblur.notices import Kind, Message, Notice
from deblur.operators.varying import VaryingBlur
from deblur.options import Options
from deblur.progress import Progress
from deblur.raster import Raster, Window

_BRIGHT = 0.99  # A true background is never above this share of the samples.
_USUAL_WIDTH = 1.3  # The deviation in pixels of a PSF that is not yet known.
_SURVEYED = 2000
_DARKEST = 0.003  # The share of the cells that are the darkest.
_HAZE_IN_DARKEST = 0.25  # Of their light. It was 0 to 0.4 in simulations, and no fit can tell.


@dataclass(frozen=True, eq=False)
class Counts:
    """An image in photons, before its kernel is known. A volume's planes are its channels."""

    observation: Observation
    photons: PhotonTransfer
    given: Background | None
    is_volume: bool
    saturated: int
    padding: NDArray[np.int_] | None

    @classmethod
    def of(cls, image: InputImage, options: Options, kernel: Tensor | None = None) -> Self:
        """Find the padding, the gain, and which samples are saturated."""
        raster, scale = image.raster, image.raster.full_scale
        masked = set_aside(raster, options.mask, image.alpha, guessing=False)
        if (padding := find_padding(raster)) is not None:
            raster = replace(raster, spans=with_rim(padding))
        if kernel is None:
            kernel = kernels.gaussian(
                _USUAL_WIDTH, sigma_z=_USUAL_WIDTH if image.is_volume else None
            )
        given = None if options.background is None else given_background(options.background, raster)
        noise = None if options.noise_deviation is None else options.noise_deviation * scale
        darkest = math.inf if given is None else given.extremes[0]
        if options.gain is not None:
            peak = max(float(raster.read(band).abs().max()) for band in raster.bands())
            require_plausible_gain(options.gain, peak * scale)
        photons = PhotonTransfer.of(
            raster, masked, kernel, options.gain, options.read_noise, noise, darkest
        )
        levels = Levels.of(raster, masked).shared(photons.offset / scale, photons.gain / scale)
        clipping, saturated = find_saturation(raster, levels)
        observation = Observation(raster, levels, clipping, masked)
        return cls(observation, photons, given, image.is_volume, saturated, padding)

    @cached_property
    def cells(self) -> Cells:
        """All of it, binned."""
        return Cells.of(self.observation)

    @cached_property
    def cuts(self) -> Cuts:
        """Where the background steps."""
        return find_cuts(self.observation)

    def background(self, kernel: Tensor | None) -> Background | None:
        """As given, or estimated under the wings or haze of `kernel`; None if it cannot be."""
        if self.given is not None:
            return self.given
        shape, sky = self.observation.raster.shape, None
        if kernel is not None and not self.is_volume:
            sky = estimate_sky(Cells.of(self.observation, kernel), shape, self.cuts, None, False)
        # Taking the wings out leaves rings round stars that the kernel does not fit.
        haze = kernel if self.is_volume else None
        sky = sky or estimate_sky(self.cells, shape, self.cuts, haze, self.is_volume)
        if sky is None:
            return None
        coefficients = self.photons.gain * sky.coefficients
        coefficients[:, 0, 0] += self.photons.offset
        sky = replace(sky, coefficients=coefficients)
        if self.observation.levels.least.min() < 0:
            return sky
        # Samples that are never negative have no negative background; a fit that says so is wrong.
        deviation = math.sqrt(self.photons.gain * max(self.photons.gain, -self.photons.offset))
        return replace(sky, least=0.0) if sky.mean > -deviation else None

    def under(self, background: Background | None, kernel: Tensor | None = None) -> Observation:
        """With no background, all that is above the noise's own zero is taken for the scene's.

        But the haze of a volume's `kernel` leaves nothing empty, and its darkest cells show most.
        """
        raster, photons = self.observation.raster, self.photons
        if background is not None:
            return replace(self.observation, background=background)
        level = max(photons.offset, min(0, _quantile(raster, raster.survey(_SURVEYED), 0.03)))
        if kernel is not None and self.is_volume and leaves_haze(kernel, self.cells):
            means = self.cells.means[self.cells.pixels > 0]
            darkest = photons.offset + photons.gain * float(means.quantile(_DARKEST))
            level = max(level, darkest - _HAZE_IN_DARKEST * (darkest - level))
        return replace(self.observation, background=Surface.flat(level, raster.shape))


def diagnose_counts(
    image: InputImage,
    kernel: Tensor,
    field: VaryingBlur | None,
    options: Options,
    progress: Progress,
) -> Diagnosis:
    """With a `field`, `kernel` is its central one."""
    counts, share = (
        Counts.of(image, options, kernel),
        GivenBlur.of(options).recorded_share(image, kernel),
    )
    raster, photons = counts.observation.raster, counts.photons
    shape = raster.samples.shape[-kernel.ndim :]
    if options.is_circular:
        kernels.require_fit(kernel, shape)
    # What lies further off than the image is long never reaches one pixel from another.
    reach = (min(side, 2 * length - 1) for side, length in zip(kernel.shape, shape, strict=True))
    kernel = kernels.centred(kernel, *reach)
    found = counts.background(kernel)
    observation, survey = counts.under(found, kernel), raster.survey(_SURVEYED)
    background = observation.background
    assert background is not None
    typical = max(background.mean, float(raster.read(survey).mean()) * raster.full_scale)
    noise = math.sqrt(photons.gain * max(0, typical - photons.offset))
    bright = _quantile(raster, survey, _BRIGHT)
    window = richest_window(counts.cells, raster.shape, counts.is_volume)
    has_points = _shows_points(observation.read(window), kernel)
    if has_points and not counts.is_volume:
        cells = Cells.of(counts.observation, kernel)
        sky = (background.over(cells.centres) - photons.offset) / photons.gain
        observation = replace(observation, diffuse=find_diffuse_light(cells, sky))
    told = {
        Notice(Kind.SATURATED, count=counts.saturated): counts.saturated > 0,
        Notice(Kind.BACKGROUND_UNKNOWN, level=background.mean): found is None
        and options.is_poisson,
        Notice(Kind.BACKGROUND_TOO_HIGH, background=background.mean): (
            counts.given is not None and bright + photons.gain < background.mean
        ),
    }
    warnings = [notice for notice, applies in told.items() if applies] + shift_warnings(kernel)
    if options.is_poisson and options.uses_richardson_lucy(image.is_measurement):
        warnings += _low_background_warnings(counts, kernel)
    diagnosis = Diagnosis(
        levels=observation.levels,
        clipping=observation.clipping,
        kept=observation.ignored,
        repaired=Bitmap(raster.shape),
        kernel=kernel,
        field=field,
        reductions=[1] * (1 if field is None else len(field.kernels)),
        photons=photons,
        background=background,
        diffuse=observation.diffuse,
        recorded_share=share,
        spans=counts.padding,
        is_measurement=image.is_measurement,
        has_point_sources=has_points,
        noise=options.noise_deviation or noise / raster.full_scale,
        remarks=[
            *[Notice(Kind.MEASUREMENT)] * image.is_measurement,
            size_in_words(kernel, field),
            *_remarks(counts, background, found, options, noise),
        ],
        warnings=warnings,
    )
    if not options.uses_richardson_lucy(image.is_measurement):
        return diagnosis
    if field is not None:
        kernel = field.kernel_at(*(places[len(places) // 2] for places in window))
    circular = options.is_circular and window == raster.whole
    problem = observation.read(window).for_kernel(kernel).in_photons(kernel, circular)
    count, has_subpixel_points = try_iterations(problem, progress)
    return replace(
        diagnosis,
        iterations=count,
        hit_iteration_limit=count >= MOST_ITERATIONS and options.iterations is None,
        has_subpixel_points=has_subpixel_points,
    )


def _shows_points(sample: Sample, kernel: Tensor) -> bool:
    image = (sample.image if kernel.ndim == 3 else sample.image.sum(0)).float().cpu().numpy()
    return has_peaks_only(image, image.clip(1), kernels.half_maximum_width(kernel))


def _low_background_warnings(counts: Counts, kernel: Tensor) -> list[Notice]:
    """In a field that is mostly empty. No fit shows it, since the scene takes up the excess."""
    if (given := counts.given) is None:
        return []
    raster, levels = counts.observation.raster, counts.observation.levels
    low, median = (_quantile(raster, raster.survey(_SURVEYED), share) for share in (0.16, 0.5))
    grain = max(counts.photons.gain, float(levels.grain.mean()) * raster.full_scale)
    is_empty = median - low < 2 * grain  # Noise alone would leave one deviation between them.
    if not (is_empty and median - given.mean > grain):
        return []
    sky = replace(counts, given=None).background(kernel)
    if sky is None or sky.mean - given.mean < grain:
        return []
    return [Notice(Kind.BACKGROUND_TOO_LOW, level=sky.mean, background=given.mean)]


def _quantile(raster: Raster, window: Window, share: float) -> float:
    """In the samples' own units."""
    values, gaps = raster.read(window).cpu(), raster.gaps(window)
    known = values.flatten() if gaps is None else values[~gaps]
    if not len(known):
        return math.inf
    return float(torch.kthvalue(known, math.ceil(share * len(known))).values) * raster.full_scale


def _remarks(
    counts: Counts, background: Background, found: Background | None, options: Options, noise: float
) -> list[Message]:
    photons = counts.photons
    levels = " to ".join(dict.fromkeys(f"{x:.4g}" for x in background.extremes))
    source = "" if options.background is not None else " (estimated)" if found else " (assumed)"
    follows_light = options.is_poisson or options.gain is not None or photons.is_photon_noise
    law = f"Poisson noise; gain {photons.gain:.4g}" + " (estimated)" * (options.gain is None)
    remarks = {
        "padding left out": counts.padding is not None,
        f"background {levels}{source}": True,
        law: follows_light,
        f"noise {noise * math.sqrt(photons.pixel_share):.3g} a pixel": not follows_light,
        "noise that neighbours share": photons.pixel_share < 1,
    }
    return [text for text, applies in remarks.items() if applies]
