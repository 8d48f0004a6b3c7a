"""A diagnosis at once and without trials: an earlier one of the image, with a new blur in it."""

from dataclasses import replace

from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.blind.light import light_kernel, square_of
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.findings import Diagnosis, Verdict
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.photograph import with_reductions
from deblur.diagnosis.psf.given import GivenBlur, Light, Stars, central_kernel
from deblur.errors import InputError
from deblur.image import InputImage
from deblur.operators.varying import VaryingBlur
from deblur.options import Options
from deblur.raster import Raster


def with_mask(earlier: Diagnosis, raster: Raster, options: Options) -> Diagnosis:
    """With the masked pixels kept as well."""
    if options.mask is None or options.mask.shape != raster.shape:
        return earlier
    (masked := Bitmap(raster.shape)).add(raster.whole, ~options.mask)
    return replace(earlier, kept=earlier.kept | masked)


def with_blur(earlier: Diagnosis, image: InputImage, options: Options) -> Diagnosis | None:
    """None if the blur would have to be searched for, or does not suit the image."""
    raster = image.raster.without_last_channel() if earlier.has_label_channel else image.raster
    blur = GivenBlur.of(options).for_image(image)[0]
    if isinstance(blur, Light):
        blur = _unrefined(earlier, raster, blur)
    field = blur if isinstance(blur, VaryingBlur) else None
    if (
        blur is None
        or isinstance(blur, Stars)
        or (field is not None and field.shape != raster.shape)
    ):
        return None
    found = replace(
        earlier, kernel=central_kernel(blur), field=field, verdict=Verdict.GIVEN, kernel_scale=1.0
    )
    return found if found.photons is not None else with_reductions(found)


def _unrefined(earlier: Diagnosis, raster: Raster, light: Light) -> Tensor | None:
    if earlier.levels.is_constant:
        return None
    observation = Observation(raster, earlier.levels, earlier.clipping, earlier.kept)
    try:
        view = Survey(observation, square := square_of(light, raster)).at(square)
        return light_kernel(view.in_linear_light().grey.cpu().numpy(), light)
    except InputError:  # The diagnosis proper will say why.
        return None
