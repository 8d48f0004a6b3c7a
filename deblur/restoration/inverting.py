"""Restore the scene behind a user's own operator, with any prior or solver, in one piece."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deblur.diagnosis.given import Given
from deblur.diagnosis.noise.spectral import LEAST_NOISE
from deblur.diagnosis.operator_data import first_guess, white_noise_in
from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.operators.sampling import Mask
from deblur.formation.inversion import Inversion
from deblur.ground.devices import without_autocast
from deblur.ground.errors import InputError
from deblur.priors.method import Conditions, Method

_OF_KERNELS = (
    *("region", "kernel_size", "force", "verify", "boundary", "linear", "oversampling"),
    *("voxel_size", "background", "gain", "read_noise", "iterations"),
)


@torch.no_grad()
@without_autocast()
def invert(operator: LinearOperator, data: Tensor, given: Given) -> tuple[Tensor, float]:
    """The scene, and the data's noise. NaN in the data is a hole, as is whatever is masked."""
    options, method = given.options, given.method
    for name, default, _ in options.declared():
        if name in _OF_KERNELS and not np.array_equal(getattr(options, name), default):
            raise InputError(f"{name} is for a kernel; with an operator, leave it out")
    if options.is_poisson or options.kind == "measurement" or method.stops_early:
        raise InputError("photon counts need a kernel; with an operator, use tv or learned")
    is_known = data.isfinite()
    if given.mask is not None:
        is_known &= torch.as_tensor(given.mask, device=data.device)
    if not is_known.all():
        operator, data = Mask(is_known) @ operator, data.where(is_known, 0)
    start, noise = first_guess(operator, data), options.noise_deviation
    noise = white_noise_in(operator, data, start) if noise is None else noise
    conditions = Conditions(
        pixels=start.shape[-2:].numel(), effort=options.effort, strength=options.strength
    )
    return inverted(operator, data, noise, method, conditions, start), noise


def inverted(
    operator: LinearOperator,
    data: Tensor,
    noise: float,
    method: Method,
    conditions: Conditions,
    start: Tensor | None = None,
) -> Tensor:
    """The scene behind data that have white `noise`."""
    start = first_guess(operator, data) if start is None else start
    # Priors expect a range of about 1, as a picture that is already in that range has.
    black = float(start.min())
    span = float(start.max()) - black or float(data.abs().max()) or 1
    data = (data - operator(torch.full_like(start, black))) / span
    level = max(LEAST_NOISE, noise / span * method.assumed_noise(conditions.strength))
    problem = Inversion.of_operator(operator, data, level, (start - black) / span)
    method = method.fitted_to(replace(conditions, bounds=(-black / span, (1 - black) / span)))
    return method.restored(problem).reshape(start.shape) * span + black
