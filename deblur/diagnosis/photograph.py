"""The diagnosis of a photograph once its kernel is known, given or estimated alike.

In order: defects, fringes, noise, linear light, the kernel's validation, and the scale to work at.
"""

import math
from dataclasses import replace

from torch import Tensor

from deblur.diagnosis.defects.detect import Defects
from deblur.diagnosis.defects.ground import find_ground
from deblur.diagnosis.findings import Photograph
from deblur.diagnosis.given import Given
from deblur.diagnosis.noise.spectral import estimate_noise
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.psf.bandwidth import choose_reduction, most_reduction
from deblur.diagnosis.psf.checks import require_field_fit, size_in_words
from deblur.diagnosis.psf.fringes import find_fringes
from deblur.diagnosis.psf.trial import Trial, representative_part
from deblur.diagnosis.psf.validation import validate
from deblur.diagnosis.tone.linear_light import has_tone_curve, was_linear
from deblur.feasibility import kernels
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.noise import Noise
from deblur.formation.tone import Curve
from deblur.ground.options import Options

# A field is validated in one part of the frame, which says little of the rest: in a camera's
# missed focus, depths mix under every kernel. Any other field is taken to be at most this wrong.
_FIELD_ERROR = 0.014
_USEFUL_RADIUS = 6.0  # Pixels. A wider disk that was estimated is worked on reduced to about this.


def diagnose_photograph(
    defects: Defects, kernel: Tensor, field: VaryingBlur | None, given: Given, is_doubted: bool
) -> Photograph:
    """With a `field`, `kernel` is its central one."""
    options = given.options
    if options.is_circular:
        kernels.require_fit(kernel, defects.raster.shape)
    if field is not None:
        require_field_fit(field, defects.raster.shape)
    parts = [kernel] if field is None else list(map(kernels.trimmed, field.kernels))
    confirmed = defects.under(max(parts, key=lambda part: float(part.max())))
    observation, ground = confirmed.observation, None
    if given.mask is not None and field is None and not kernels.is_point(kernel):
        ground = find_ground(observation, given.mask, kernel)
    if ground:
        observation = replace(observation, ignored=observation.ignored | ground)
    if is_doubted and not kernels.is_point(kernel):
        observation = replace(observation, fringes=find_fringes(observation, kernel))
    diagnosis = Photograph(
        levels=observation.levels,
        clipping=observation.clipping,
        untouched=confirmed.untouched,
        repaired=confirmed.repaired,
        ground=ground,
        kernel=kernel,
        fringes=observation.fringes,
        field=field,
        reductions=[1] * len(parts),
        noise=options.noise_deviation or 0.0,
        linear=bool(given.linear),
        is_doubted=is_doubted,
        remarks=[size_in_words(kernel, field)],
    )
    if observation.levels.is_constant:
        return diagnosis
    table_scale = 0.0
    if is_doubted or not options.is_trusted or _is_light_open(diagnosis, given):
        mean = kernel if field is None else field.mean_kernel()
        noises, table_scale = estimate_noise(observation, mean)
        diagnosis = replace(diagnosis, noises=noises)
        diagnosis = _validated(diagnosis, observation, given, table_scale > 0)
    diagnosis = _with_noise_level(diagnosis, observation, given)
    if diagnosis.is_blurred and not options.is_circular:  # Reduced, it would not wrap exactly.
        diagnosis = with_reductions(diagnosis)
    remarks = _remarks(diagnosis, options, table_scale) + confirmed.remarks * diagnosis.is_blurred
    return replace(diagnosis, remarks=[*diagnosis.remarks, *remarks])


def with_reductions(diagnosis: Photograph) -> Photograph:
    """With the scale at which each kernel can be worked on."""
    shape, noises = diagnosis.untouched.shape, diagnosis.noises
    reductions = []
    for whole in diagnosis.kernels:
        kernel = kernels.rescaled(whole, diagnosis.kernel_scale)
        harmless = min((choose_reduction(kernel, each, shape) for each in noises), default=1)
        # The finest detail under a wide lens depends on a rim that no estimate knows.
        is_lens = diagnosis.is_doubted and _is_round(whole)
        needed = round(2 * kernels.widths(kernel)[1] / _USEFUL_RADIUS) if is_lens else 1
        reductions.append(max(harmless, min(needed, most_reduction(shape))))
    return replace(diagnosis, reductions=reductions)


def _validated(
    diagnosis: Photograph, observation: Observation, given: Given, is_jpeg: bool
) -> Photograph:
    """Choose linear light or stored values, then fit the kernel's scale and error."""
    # No camera's image wraps round, so one that does was blurred by calculation.
    field, is_camera = diagnosis.field, not given.options.is_circular
    part, kernel = observation, diagnosis.kernel
    if field is not None:
        part, kernel = representative_part(observation, field)
    if kernels.is_point(kernel):
        return diagnosis
    trial = Trial.of(part, kernel, diagnosis.noises, not is_camera and field is None, is_jpeg)
    if trial is None:
        return diagnosis
    is_open = _is_light_open(diagnosis, given)
    linear = was_linear(trial, diagnosis.levels, is_jpeg) if is_open else diagnosis.linear
    found = validate(trial, linear, is_camera, diagnosis.is_doubted)
    if field is not None:
        mixes_depths = all(map(_is_round, diagnosis.kernels)) and not trial.white
        error = _FIELD_ERROR if mixes_depths else min(found.kernel_error, _FIELD_ERROR)
        found = replace(found, scale=1, kernel_error=error, warnings=[])
    channels = 3 if diagnosis.levels.colour else 1
    return replace(
        diagnosis,
        linear=linear,
        kernel_scale=found.scale,
        noises=[found.added_to(noise, channels) for noise in diagnosis.noises],
        warnings=found.warnings,
    )


def _is_light_open(diagnosis: Photograph, given: Given) -> bool:
    return (
        given.linear is None and not given.options.is_circular and has_tone_curve(diagnosis.levels)
    )


def _is_round(kernel: Tensor) -> bool:
    """Disks are their own transposes, and a shake's kernels are not."""
    is_square = kernel.shape == kernel.T.shape
    return is_square and kernel.allclose(kernel.T, atol=0.01 * float(kernel.max()))


def _with_noise_level(diagnosis: Photograph, observation: Observation, given: Given) -> Photograph:
    """With the user's noise in place of the estimate, or else the estimate as one number."""
    levels = diagnosis.levels
    spans = [float(levels.span[group.start]) for group in levels.groups]
    if given.linear:  # The noise is then spoken of in linear light.
        slopes = Curve(table=levels.tone_table).slope(
            observation.raster.read(observation.raster.survey(10_000))
        )
        spans = [span * float(slopes.square().mean().sqrt()) for span in spans]
    if (deviation := given.options.noise_deviation) is not None:
        return replace(diagnosis, noises=[Noise.white(deviation / span) for span in spans])
    variances = [
        (span * float(noise.with_kernel_error(0).level_under(diagnosis.kernel))) ** 2
        for noise, span in zip(diagnosis.noises, spans, strict=True)
    ]
    return replace(diagnosis, noise=math.sqrt(sum(variances) / len(variances)))


def _remarks(diagnosis: Photograph, options: Options, table_scale: float) -> list[str]:
    source = "estimated"
    if table_scale:  # As the Independent JPEG Group's encoder counts it.
        quality = 50 / table_scale if table_scale > 1 else 100 - 50 * table_scale
        source += f", with JPEG of quality about {max(5, 5 * round(quality / 5))}"
    remarks = {
        f"noise {diagnosis.noise:.2g}" + f" ({source})" * (options.noise is None): True,
        f"kernel narrowed to {diagnosis.kernel_scale:.0%}": diagnosis.kernel_scale < 1,
        "a moving subject on still ground": diagnosis.ground is not None,
        "colour fringes removed": diagnosis.fringes is not None,
        "in linear light": diagnosis.linear and diagnosis.is_blurred,
    }
    return [text for text, applies in remarks.items() if applies]
