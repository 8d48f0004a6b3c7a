"""The diagnosis of a photograph once each region's blur is known, given or estimated alike."""

from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.defects.detect import Defects
from deblur.diagnosis.findings import Photograph
from deblur.diagnosis.given import Given
from deblur.diagnosis.operator_data import white_noise_in
from deblur.diagnosis.psf.checks import require_field_fit
from deblur.feasibility import kernels
from deblur.feasibility.operators.sampling import Mask
from deblur.formation.noise import Noise
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.errors import InputError

_NOISE_SIDE = 512


def diagnose_regions(
    defects: Defects, regions: RegionalBlur, given: Given, is_doubted: bool
) -> Photograph:
    """No stamp or speck is taken for a defect, since some of the picture may be as sharp."""
    require_field_fit(regions, defects.raster.shape)
    if given.options.is_circular:
        raise InputError("that blur mirrors the image at its edges; leave out the boundary")
    confirmed = defects.under(kernels.box(1))
    observation, levels = confirmed.observation, confirmed.observation.levels
    spans = [float(levels.span[group.start]) for group in levels.groups]
    if (deviation := given.options.noise_deviation) is None:
        sample = observation.read(Survey(observation, observation.raster.whole).window(_NOISE_SIDE))
        parts = (sample.of_channels(group) for group in levels.groups)
        noises = [white_noise_in(Mask(~x.unreliable), x.image, x.image) for x in parts]
        deviation = max(map(float.__mul__, noises, spans), default=0.0)
    else:
        noises = [deviation / span for span in spans]
    return Photograph(
        levels=levels,
        clipping=observation.clipping,
        untouched=confirmed.untouched,
        repaired=confirmed.repaired,
        kernel=kernels.normalised(regions.central_kernel()),
        regions=regions,
        noise=deviation,
        noises=list(map(Noise.white, noises)),
        linear=bool(given.linear),
        is_doubted=is_doubted,
        remarks=[
            f"noise {deviation:.2g}" + " (estimated)" * (given.options.noise is None),
            *confirmed.remarks,
        ],
    )
