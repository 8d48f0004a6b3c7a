"""From the options' prior and solver to the one method that runs."""

from collections.abc import Callable
from dataclasses import replace

from deblur.errors import InputError, require_choice
from deblur.options import Options
from deblur.priors.constrained import Constrained
from deblur.priors.learned import LearnedPrior
from deblur.priors.plug_and_play import Denoiser, PlugAndPlay
from deblur.priors.positive.richardson_lucy import RichardsonLucy
from deblur.priors.total_variation import TotalVariation
from deblur.solvers.base import Solver
from deblur.solvers.registry import as_solver

PRIORS: dict[str, Callable[[], Solver]] = {"learned": LearnedPrior, "tv": TotalVariation}
NAMED_PRIORS = PRIORS | {"positive": RichardsonLucy}
Prior = str | Solver | Denoiser


def method_for(options: Options, is_measurement: bool, is_volume: bool) -> Solver:
    """A solver replaces the prior; but with ``+learned``, the prior supplies the denoiser."""
    prior = None if options.prior is None else _as_prior(options.prior)
    if options.solver is None:
        method = prior or (RichardsonLucy() if is_measurement else LearnedPrior())
    else:
        method = as_method(options.solver)
        if _constraint_of(method) == "learned" and isinstance(prior, LearnedPrior | PlugAndPlay):
            method = replace(method, denoising=prior)  # type: ignore[type-var]
    if is_volume and isinstance(method, LearnedPrior | PlugAndPlay | Constrained):
        raise InputError("that prior is for 2-D pictures; restore a volume with positive or tv")
    return method


def is_prior_ignored(options: Options) -> bool:
    """Whether a prior is given that the solver has no use for."""
    if options.solver is None or options.prior is None:
        return False
    is_denoiser = isinstance(_as_prior(options.prior), LearnedPrior | PlugAndPlay)
    return _constraint_of(as_method(options.solver)) != (
        "learned" if is_denoiser else options.prior
    )


def as_method(solver: str | Solver) -> Solver:
    """A paper's solver, alone or as in ``"qu-xiu+tv"``."""
    if isinstance(solver, str) and "+" in solver:
        name, _, prior = solver.partition("+")
        return Constrained(as_solver(name), prior)
    return as_solver(solver)


def _as_prior(prior: Prior) -> Solver:
    if isinstance(prior, str):
        return NAMED_PRIORS[require_choice("prior", prior, NAMED_PRIORS)]()
    if isinstance(prior, Solver):
        return prior
    if not callable(prior):
        raise InputError(
            f"a prior is one of {', '.join(NAMED_PRIORS)}, or a function (image, noise)"
        )
    return PlugAndPlay(denoiser=prior)


def _constraint_of(method: Solver) -> str | None:
    return method.prior if isinstance(method, Constrained) else None
