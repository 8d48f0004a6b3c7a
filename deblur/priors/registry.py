"""From the names of a prior and a solver to the one method that runs."""

from collections.abc import Callable
from dataclasses import replace

from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.registry import as_solver
from deblur.ground.errors import InputError, require_choice
from deblur.priors.constrained import Constrained
from deblur.priors.learned import LearnedPrior
from deblur.priors.method import Method
from deblur.priors.plain import Plain
from deblur.priors.plug_and_play import Denoiser, PlugAndPlay
from deblur.priors.positive.method import Positive
from deblur.priors.total_variation import TotalVariation

PRIORS: dict[str, Callable[[], Method]] = {"learned": LearnedPrior, "tv": TotalVariation}
_NAMED = PRIORS | {"positive": Positive}
Prior = str | Solver | Denoiser


def method_for(prior: Prior | None, solver: str | Solver | None, is_measurement: bool) -> Method:
    """A solver replaces the prior; but with ``+learned``, the prior supplies the denoiser."""
    chosen = None if prior is None else _as_prior(prior)
    if solver is None:
        return chosen or (Positive() if is_measurement else LearnedPrior())
    method = as_method(with_set(solver))
    if _set_of(method) == "learned" and isinstance(chosen, LearnedPrior | PlugAndPlay):
        return replace(method, denoising=chosen)  # type: ignore[type-var]
    return method


def is_prior_ignored(prior: Prior | None, solver: str | Solver | None) -> bool:
    """Whether a prior is given that the solver has no use for."""
    if solver is None or prior is None:
        return False
    is_denoiser = isinstance(_as_prior(prior), LearnedPrior | PlugAndPlay)
    return _set_of(with_set(solver)) != ("learned" if is_denoiser else prior)


def with_set(solver: str | Solver) -> Solver:
    """A paper's solver, alone or as in ``"qu-xiu+tv"``."""
    if isinstance(solver, str) and "+" in solver:
        name, _, prior = solver.partition("+")
        return Constrained(as_solver(name), prior)
    return as_solver(solver)


def as_method(solver: Solver) -> Method:
    """Any solver as a way to deconvolve."""
    return solver if isinstance(solver, Method) else Plain(solver)


def _as_prior(prior: Prior) -> Method:
    if isinstance(prior, str):
        return _NAMED[require_choice("prior", prior, _NAMED)]()
    if isinstance(prior, Solver):
        return as_method(prior)
    if not callable(prior):
        raise InputError(f"a prior is one of {', '.join(_NAMED)}, or a function (image, noise)")
    return PlugAndPlay(denoiser=prior)


def _set_of(solver: Solver) -> str | None:
    return solver.prior if isinstance(solver, Constrained) else None
