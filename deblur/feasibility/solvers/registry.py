"""Every built-in solver by name. The command line, the docs and the tests follow this table."""

from collections.abc import Mapping
from types import MappingProxyType

from deblur.feasibility.solvers import cq, equality, extragradient, li, proximal, tseng
from deblur.feasibility.solvers.base import Solver
from deblur.ground.errors import InputError, require_choice

SOLVERS: Mapping[str, type[Solver]] = MappingProxyType(
    {
        "alternated-inertial-cq": extragradient.AlternatedInertialCQ,
        "qu-xiu": extragradient.QuXiu,
        "inertial-tseng": tseng.InertialTseng,
        "cq": cq.CQ,
        "relaxed-cq": cq.RelaxedCQ,
        "armijo-cq": cq.ArmijoCQ,
        "lopez": cq.Lopez,
        "dang": cq.Dang,
        "dang-averaged": cq.DangAveraged,
        "kesornprom-cholamjiak": extragradient.KesornpromCholamjiak,
        "li-correction": li.LiCorrection,
        "li-extension": li.LiExtension,
        "projected-landweber": equality.ProjectedLandweber,
        "wang-yang": equality.WangYang,
        "moudafi-thakur": proximal.MoudafiThakur,
        "shehu-iyiola": proximal.ShehuIyiola,
        "mamat": proximal.Mamat,
        "ipiasco": proximal.IPiasco,
    }
)


def as_solver(solver: str | Solver) -> Solver:
    """A solver itself, or the named one with its default parameters."""
    if isinstance(solver, str):
        return SOLVERS[require_choice("solver", solver, SOLVERS)]()
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise InputError(f"{solver.__name__} is a class; call it to make a solver")
    if not isinstance(solver, Solver):
        raise InputError(f"expected a solver's name or an instance of Solver, not {solver!r}")
    return solver
