"""Read ``--solvers`` and ``--set``."""

from dataclasses import fields, is_dataclass, replace
from typing import Any

from deblur.errors import InputError, require_choice
from deblur.experiments.compare import NAMES
from deblur.solvers.base import Solver
from deblur.solvers.registry import SOLVERS, as_solver


def choose_solvers(names: str, assignments: list[str]) -> dict[str, str | Solver]:
    """Each chosen method by name, as an instance if any of its parameters was set."""
    listed = [name.strip() for name in names.split(",")]
    expanded = [
        each for name in listed for each in ((*SOLVERS, "tv") if name == "all" else (name,))
    ]
    chosen: dict[str, str | Solver] = {
        require_choice("solver", name, NAMES): name for name in expanded
    }
    changes: dict[str, dict[str, float]] = {}
    for assignment in assignments:
        target, _, value = assignment.partition("=")
        name, _, parameter = target.partition(".")
        if name not in chosen or name not in SOLVERS:
            raise InputError(f"--set {assignment}: {name!r} is not a paper's method in --solvers")
        try:
            changes.setdefault(name, {})[parameter] = float(value)
        except ValueError:
            raise InputError(f"--set {assignment}: write SOLVER.NAME=NUMBER") from None
    return chosen | {name: _changed(as_solver(name), values) for name, values in changes.items()}


def _changed(solver: Any, values: dict[str, float]) -> Solver:
    """Set parameters of the solver, or of its search, all at once since their limits interact."""
    search: Any = getattr(solver, "search", None)
    own, searched = _numeric(solver), _numeric(search)
    for parameter in values:
        require_choice("parameter", parameter, own + searched)
    changes: dict[str, Any] = {key: value for key, value in values.items() if key in own}
    if searched:
        changes["search"] = replace(
            search, **{key: values[key] for key in searched if key in values}
        )
    changed: Solver = replace(solver, **changes)
    return changed


def _numeric(record: Any) -> list[str]:
    names = [field.name for field in fields(record)] if is_dataclass(record) else []
    values = {name: getattr(record, name) for name in names}
    return [name for name, value in values.items() if isinstance(value, float) or callable(value)]
