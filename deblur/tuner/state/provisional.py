"""A diagnosis at once and without trials: an earlier one of the image, with a new blur in it."""

from dataclasses import replace

from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.blind.light import light_kernel, square_of
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.findings import Diagnosis, Photograph, Verdict
from deblur.diagnosis.given import Given
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.photograph import with_reductions
from deblur.diagnosis.psf.given import Light, central_kernel
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.raster import Raster
from deblur.ground.errors import InputError


def with_mask(earlier: Diagnosis, raster: Raster, given: Given) -> Diagnosis:
    """With the masked pixels kept as well."""
    if given.mask is None or given.mask.shape != raster.shape:
        return earlier
    (masked := Bitmap(raster.shape)).add(raster.whole, ~given.mask)
    return replace(earlier, untouched=earlier.untouched | masked)


def with_blur(earlier: Diagnosis, image: Raster, given: Given) -> Diagnosis | None:
    """None if the blur would have to be searched for, or does not suit the image."""
    has_labels = isinstance(earlier, Photograph) and earlier.has_label_channel
    raster = image.without_last_channel() if has_labels else image
    blur = given.blur.for_image(image)[0]
    if isinstance(blur, Light):
        blur = _unrefined(earlier, raster, blur)
    field = blur if isinstance(blur, VaryingBlur) else None
    if not isinstance(blur, Tensor | VaryingBlur) or (field and field.shape != raster.shape):
        return None
    found = replace(earlier, kernel=central_kernel(blur), field=field, verdict=Verdict.GIVEN)
    if isinstance(found, Photograph):
        return with_reductions(replace(found, kernel_scale=1.0, regions=None))
    return found if earlier.is_blurred else None  # No trial has yet said when to stop.


def _unrefined(earlier: Diagnosis, raster: Raster, light: Light) -> Tensor | None:
    if earlier.levels.is_constant:
        return None
    observation = Observation(raster, earlier.levels, earlier.clipping, earlier.untouched)
    try:
        view = Survey(observation, square := square_of(light, raster)).at(square)
        return light_kernel(view.in_linear_light().grey.cpu().numpy(), light)
    except InputError:  # The diagnosis proper will say why.
        return None
