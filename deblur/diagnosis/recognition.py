"""Whether an image is a photograph, which is looked at, or a measurement, whose numbers count."""

from dataclasses import replace

import torch

from deblur.diagnosis.counts.own_psf import star_field
from deblur.diagnosis.counts.reading import Counts
from deblur.diagnosis.given import Given
from deblur.formation.raster import Raster
from deblur.ground.devices import without_autocast
from deblur.ground.options import Options

_SURVEYED, _SORTED = 1_000_000, 20_000  # Samples.
# The darker half of a field of points, or the darkest quarter of any other measurement, spans at
# most so much of its range. Few photographs pass, and the rest are spared a closer look.
_POINTS_SPAN, _GROUND_SPAN = 0.12, 0.25
_SMALLEST = 24  # Pixels each way.
_EMPTY, _LEAST_EMPTY_SHARE = 2.5, 0.2  # Deviations from the background, and a share of the cells.


def kind_stated(given: Given, by_format: str | None) -> str | None:
    """By the user's word, the other options, or a format for viewing; None if it is still open."""
    options = given.options
    if options.kind is not None:
        return options.kind
    if options.implies_measurement or given.blur.implies_measurement:
        return "measurement"
    return "photograph" if options.linear or by_format == "photograph" else None


def with_kind(given: Given, image: Raster, by_format: str | None) -> Given:
    """For one image."""
    kind = kind_stated(given, by_format) or kind_of(image, given, by_format)
    return replace(given, is_measurement=kind == "measurement")


def kind_of(image: Raster, given: Given, by_format: str | None) -> str:
    """By a scientific format, or else by its content. Colour in 8 bits is made for a screen."""
    if len(image.samples) in (3, 4) and image.samples.itemsize == 1:
        return "photograph"
    if by_format is not None:
        return by_format
    is_measured = not image.is_rendered and (shows_points(image) or _shows_counts(image, given))
    return "measurement" if is_measured else "photograph"


@torch.no_grad()
@without_autocast()
def shows_points(image: Raster) -> bool:
    """Whether it is a field of stars or beads, in as many dimensions as it has."""
    if _dark_span(image, 0.5) > _POINTS_SPAN:
        return False
    counts = Counts.of(image, Given(Options()))
    levels = counts.observation.levels
    is_snapshot = levels.colour and levels.is_eight_bit and not image.is_volume
    if is_snapshot or not star_field(counts, None).is_of_points():
        return False
    # The lamps of a street at night have neither an empty sky nor the noise of counts.
    return counts.photons.is_photon_noise or counts.background(None) is not None


@torch.no_grad()
@without_autocast()
def _shows_counts(image: Raster, given: Given) -> bool:
    """Whether it is grey, has the noise of photons, and shows its subject on an empty ground."""
    is_open = len(image.samples) == 1 and given.options.noise_deviation is None
    if not is_open or _dark_span(image, 0.25) > _GROUND_SPAN:
        return False
    level = given.background if isinstance(given.background, float) else None
    counts = Counts.of(image, Given(Options(), background=level, gain=given.gain))
    if not (given.options.is_poisson or counts.photons.is_photon_noise):
        return False
    if (background := counts.background(None)) is None:
        return False
    cells, photons = counts.cells, counts.photons
    sky = photons.of_samples(background.over(cells.centres))
    is_empty = (cells.means - sky).abs() < _EMPTY * cells.variance_at(sky).sqrt()
    return bool(is_empty[cells.pixels > 0].double().mean() > _LEAST_EMPTY_SHARE)


def _dark_span(raster: Raster, share: float) -> float:
    """The part of the range that this share of the samples spans; 1 if they are too few."""
    window = raster.survey(_SURVEYED // len(raster.samples) + 1)
    values, gaps = raster.read(window).cpu(), raster.gaps(window)
    values = values.flatten() if gaps is None else values[~gaps]
    if min(raster.shape) < _SMALLEST or not len(values):
        return 1.0
    some = values[:: 2 * (len(values) // _SORTED) + 1]
    low, high = some.quantile(some.new_tensor([0.02, share])).tolist()
    return (high - low) / span if (span := float(values.max()) - low) > 0 else 1.0
