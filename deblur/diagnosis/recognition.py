"""Whether an image is a photograph, which is looked at, or a measurement, whose numbers count."""

from collections.abc import Iterable

import torch

from deblur.devices import without_autocast
from deblur.diagnosis.counts.diagnose import Counts
from deblur.diagnosis.counts.own_psf import star_field
from deblur.diagnosis.psf.given import GivenBlur
from deblur.errors import InputError
from deblur.image import InputImage
from deblur.options import Options
from deblur.raster import Raster

_SURVEYED, _SORTED = 1_000_000, 20_000  # Samples.
# The darker half of a field of points, or the darkest quarter of any other measurement, spans at
# most so much of its range. Few photographs pass, and the rest are spared a closer look.
_POINTS_SPAN, _GROUND_SPAN = 0.12, 0.25
_SMALLEST = 24  # Pixels each way.
_EMPTY, _LEAST_EMPTY_SHARE = 2.5, 0.2  # Deviations from the background, and a share of the cells.


def is_measurement(
    options: Options, is_volume: bool, stated: str | None, images: Iterable[InputImage]
) -> bool:
    """By the user's word, the other options, the kind that a file has `stated`, or its `images`."""
    if is_volume and options.kind == "photograph":
        raise InputError("a volume is no photograph; give a 2-D kernel, or drop the kind")
    if options.kind is not None:
        return options.kind == "measurement"
    if is_volume or options.implies_measurement or GivenBlur.of(options).is_of_optics:
        return True
    if options.linear or stated == "photograph":
        return False
    for image in images:
        if _is_snapshot(image.raster):
            return False
        if stated == "measurement":
            return True
        if not image.is_rendered and (shows_points(image) or _shows_counts(image, options)):
            return True
    return False


@torch.no_grad()
@without_autocast()
def shows_points(image: InputImage) -> bool:
    """Whether it is a field of stars or beads, in as many dimensions as it has."""
    if _dark_span(image.raster, 0.5) > _POINTS_SPAN:
        return False
    counts = Counts.of(image, Options())
    levels = counts.observation.levels
    is_snapshot = levels.colour and levels.is_eight_bit and not image.is_volume
    if is_snapshot or not star_field(counts, None).is_of_points():
        return False
    # The lamps of a street at night have neither an empty sky nor the noise of counts.
    return counts.photons.is_photon_noise or counts.background(None) is not None


@torch.no_grad()
@without_autocast()
def _shows_counts(image: InputImage, options: Options) -> bool:
    """Whether it is grey, has the noise of photons, and shows its subject on an empty ground."""
    is_open = len(image.raster.samples) == 1 and options.noise_deviation is None
    if not is_open or _dark_span(image.raster, 0.25) > _GROUND_SPAN:
        return False
    given = options.background if isinstance(options.background, float) else None
    counts = Counts.of(image, Options(background=given, gain=options.gain))
    if not (options.is_poisson or counts.photons.is_photon_noise):
        return False
    if (background := counts.background(None)) is None:
        return False
    cells, photons = counts.cells, counts.photons
    sky = (background.over(cells.centres) - photons.offset) / photons.gain
    is_empty = (cells.means - sky).abs() < _EMPTY * cells.variance_at(sky).sqrt()
    return bool(is_empty[cells.pixels > 0].double().mean() > _LEAST_EMPTY_SHARE)


def _is_snapshot(raster: Raster) -> bool:
    """Colour in eight bits is made for a screen, whatever file it is in."""
    return len(raster.samples) in (3, 4) and raster.samples.itemsize == 1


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
