"""Every method that can be compared, by name."""

from torch import Tensor

from deblur.experiments.baselines import BASELINES
from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.registry import SOLVERS
from deblur.formation.deconvolution import Deconvolution
from deblur.ground.errors import InputError, require_choice
from deblur.priors.registry import PRIORS, with_set

NAMES = (*SOLVERS, *PRIORS, *BASELINES)


def require_name(name: str) -> str:
    """One of `NAMES`, or a solver and a set with a plus between."""
    if "+" in name:
        with_set(name)
        return name
    return require_choice("solver", name, NAMES)


def is_plain(solver: str | Solver) -> bool:
    """Whether it is a solver of the papers' problems, with no prior."""
    return (
        solver in SOLVERS if isinstance(solver, str) else solver.problem_type is not Deconvolution
    )


def method_for(solver: str | Solver, kernel: Tensor | None) -> Solver:
    """The baselines need the kernel itself."""
    if isinstance(solver, str) and require_name(solver) in PRIORS:
        return PRIORS[solver]()
    if isinstance(solver, str) and solver in BASELINES:
        if kernel is None:
            raise InputError(f"{solver} needs a kernel, and cannot invert another operator")
        return BASELINES[solver](kernel)
    return with_set(solver)
