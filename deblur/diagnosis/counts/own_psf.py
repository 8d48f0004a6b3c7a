"""A measurement's PSF, from its own stars or beads, or from one light that is pointed out."""

from deblur.diagnosis.blind.estimate import region_of
from deblur.diagnosis.blind.light import light_kernel, square_of
from deblur.diagnosis.blind.verdict import Estimate
from deblur.diagnosis.counts.background import Background
from deblur.diagnosis.counts.reading import Counts
from deblur.diagnosis.counts.stopping import richest_window
from deblur.diagnosis.findings import Verdict
from deblur.diagnosis.given import Given
from deblur.diagnosis.psf.given import Light
from deblur.diagnosis.psf.stars import StarField
from deblur.formation.raster import Window
from deblur.ground.errors import InputError
from deblur.ground.notices import Kind, Notice

_MOST_SAMPLES = 6_000_000  # Of a larger image, the richest part is searched.


def from_stars(counts: Counts, given: Given, is_asked_for: bool) -> Estimate | None:
    """Unless it `is_asked_for`, None if the image is no field of points."""
    if not is_asked_for and given.options.kernel_size is not None:
        return None
    region = given.options.region and region_of(counts.observation, given)
    field = star_field(counts, region)
    if not (is_asked_for or field.is_of_points()):
        return None
    if (found := field.psf()) is None and is_asked_for:
        raise InputError(Notice(Kind.NO_STARS, dims=2 + counts.is_volume))
    if found is not None and counts.given is None and (lower := counts.background(found.kernel)):
        found = (
            star_field(counts, region, lower).psf() or found
        )  # The wings had raised the background.
    return None if found is None else Estimate(found.kernel, Verdict.FOUND, str(found))


def star_field(counts: Counts, region: Window | None, sky: Background | None = None) -> StarField:
    """That region, or else the richest; by default over the background that is given or found."""
    shape, sky = counts.observation.raster.shape, sky or counts.background(None)
    window = region or richest_window(counts.cells, shape, True, _MOST_SAMPLES)
    return StarField.of(counts.under(sky).read(window), counts.is_volume, sky is not None)


def from_light(counts: Counts, light: Light) -> Estimate:
    """Counts are linear and their noise is known, so the light is taken as it is, wings and all."""
    observation = counts.under(background := counts.background(None))
    sample = observation.read(square_of(light, observation.raster))
    field = StarField.of(sample, False, background is not None)
    found, place = field.psf(only_brightest=True), f"took the light at {light.x},{light.y}"
    if found is not None:
        return Estimate(found.kernel, Verdict.GIVEN, f"{place}, {found.width_in_words}")
    return Estimate(light_kernel(field.light / field.light.max(), light), Verdict.GIVEN, place)
