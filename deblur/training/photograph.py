"""One exposure of the simulated camera: the blur, the lens's colour errors, and the sensor."""

import math
from functools import partial

import torch
from numpy.random import Generator
from torch import Tensor

from deblur.feasibility.operators.fourier import apply_filter, transfer_function
from deblur.formation.noise import Noise
from deblur.formation.tone import SRGB
from deblur.training import camera
from deblur.training.blurs import mismeasured, wrapped

_SENSOR_SHARES = 0.2, 0.55, 0.17, 0.08  # White noise, a camera, a phone, film.
_ABERRATION_SHARE, _VARYING_SHARE = 0.25, 0.3


def photograph(
    random: Generator,
    light: Tensor,
    kernel: Tensor,
    *,
    real: bool,
    linear: bool,
    wrong: bool = False,
    noise: float | None = None,
    pixels: Generator | None = None,
) -> tuple[Tensor, Noise]:
    """A ``(1 or 3, H, W)`` scene, blurred circularly and recorded; and its noise as diagnosed.

    A camera that is not `real` adds only white `noise`, by default of a random level. If the kernel
    is `wrong`, the true blur differs from it as it would from an estimate. `pixels` draws the
    noise itself, if `random` is to draw only the camera.
    """
    shape = light.shape[1:]
    truths = [mismeasured(random, kernel) for _ in range(2)] if wrong else [kernel]
    fitting = (k if len(k) <= shape[0] else wrapped(k, shape[0]) for k in (kernel, *truths))
    given, *true = (transfer_function(each, shape) for each in fitting)
    blurred = apply_filter(light, true[0])
    if wrong and random.random() < _VARYING_SHARE:  # The blur changes across the patch.
        share = (1 + torch.linspace(0, 2 * math.pi, shape[1]).cos()) / 2
        blurred = blurred.lerp(apply_filter(light, true[1]), share)
    if real and len(light) == 3 and random.random() < _ABERRATION_SHARE:
        blurred = camera.with_aberration(random, blurred)
    blurred = SRGB.from_light(blurred) if linear else blurred
    white = partial(camera.add_white_noise, level=noise)
    sensors = white, camera.record, camera.as_a_phone, camera.add_grain
    sensor = sensors[random.choice(len(sensors), p=_SENSOR_SHARES) if real else 0]
    observed, deviation = sensor(random, blurred, pixels=pixels)
    level = float(deviation[0].median())
    error = camera.kernel_error_in(random, given, true[0], level, shape[1]) if wrong else 0
    return observed, Noise(deviation[:, None], torch.tensor([error * math.sqrt(len(light))]))
