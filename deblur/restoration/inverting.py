"""Restore the scene behind a user's own operator, with any prior or solver, in one piece."""

import torch
from torch import Tensor

from deblur.devices import without_autocast
from deblur.diagnosis.measured import first_guess, white_noise_in
from deblur.diagnosis.noise.spectral import LEAST_NOISE
from deblur.errors import InputError
from deblur.operators.base import LinearOperator
from deblur.operators.sampling import Mask
from deblur.options import Options
from deblur.priors.constrained import Constrained
from deblur.problems.deconvolution import Deconvolution
from deblur.problems.inversion import Inversion
from deblur.restoration.deconvolve import settled
from deblur.restoration.effort import with_effort
from deblur.restoration.methods import method_for

_OPTIONS = ("kernel", "noise", "prior", "solver", "strength", "effort", "dtype")


@torch.no_grad()
@without_autocast()
def invert(operator: LinearOperator, data: Tensor, options: Options) -> tuple[Tensor, float]:
    """The scene, and the data's noise. NaN in the data is a hole."""
    for name, default, declaration in options.declared():
        value = getattr(options, name)
        is_given = value is not default and not (
            isinstance(value, str | float) and value == default
        )
        if is_given and name not in _OPTIONS and declaration.stage != "execution":
            raise InputError(f"{name} is for a kernel; with an operator, leave it out")
    if options.is_counted(options.implies_measurement):
        raise InputError("photon counts need a kernel; with an operator, use tv or learned")
    if not (is_known := data.isfinite()).all():
        operator, data = Mask(is_known) @ operator, data.where(is_known, 0)
    start, noise = first_guess(operator, data), options.noise_deviation
    noise = white_noise_in(operator, data, start) if noise is None else noise
    method = method_for(options, False, False)
    if method.problem_type is not Deconvolution:
        method = Constrained(method, None)
    # Priors expect a range of about 1, as a picture that is already in that range has.
    black, span = (
        float(start.min()),
        float(start.max() - start.min()) or float(data.abs().max()) or 1,
    )
    if isinstance(method, Constrained) and method.prior == "box":
        black, span = 0.0, 1.0
    data = (data - operator(torch.full_like(start, black))) / span
    level = max(LEAST_NOISE, noise / span / options.strength)
    problem = Inversion.of_operator(operator, data, level, (start - black) / span)
    scene = settled(problem, with_effort(method, options.effort, start.shape[-2:].numel()))
    return scene.reshape(start.shape) * span + black, noise
