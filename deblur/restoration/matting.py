"""Join a restored moving subject to its still ground, and take the subject's smear off that."""

import torch
from torch import Tensor

from deblur.feasibility.kernels import gaussian
from deblur.feasibility.operators.blur import Blur
from deblur.formation.tone import Curve

_FEATHER = 1.0  # The deviation, in pixels, of the blend at the outline.
_LEAST_GROUND = 0.4  # Dividing by a smaller share of the exposure would show the outline's errors.
_UNMIXED = 0.5  # How much of the smear is taken off; the outline is known only to a few pixels.


def composited(
    scene: Tensor,
    observed: Tensor,
    subject: Tensor,
    valid: Tensor,
    kernel: Tensor,
    curve: Curve | None,
) -> Tensor:
    """For b = A(αF) + (1 − Aα)·B, the ground is B = (b − A(αF)) / (1 − Aα).

    The `scene` gives F within the ``(H, W)`` `subject` α. With a `curve`, the sum is of light.
    The change to the ground fades out towards the edge of the `valid` pixels.
    """
    alpha = subject.to(scene)[None]
    blur, feather = (
        Blur(each.to(scene), subject.shape, "zero") for each in (kernel, gaussian(_FEATHER))
    )
    light, seen = (curve.to_light(each) if curve else each for each in (scene, observed))
    covered = blur(alpha)
    smear = (blur(alpha * light) - covered * seen) / (1 - covered).clamp_min(_LEAST_GROUND)
    unmixed = seen - _UNMIXED * smear
    ground = curve.from_light(unmixed) if curve else unmixed
    ground = observed.lerp(ground, (1 - 3 * feather((~valid).to(scene)[None])).clamp_min(0))
    return torch.lerp(ground, scene, feather(alpha))
