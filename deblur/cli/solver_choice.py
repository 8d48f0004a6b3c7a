"""Read ``--solvers``, ``--set`` and ``--label``."""

import importlib.util
import math
import sys
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from deblur.experiments.methods import is_plain, require_name
from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.registry import SOLVERS
from deblur.files.results import DEGRADED
from deblur.ground.errors import InputError, require_choice
from deblur.priors.constrained import Constrained
from deblur.priors.registry import with_set

_MOST_VALUES, _MOST_POINTS = 200, 400


@dataclass(frozen=True)
class Choice:
    """Methods and their labels by name, and the files read.

    `points` gives the label of each of a sweep its line, parameter and value.
    """

    methods: dict[str, str | Solver]
    labels: dict[str, str]
    points: dict[str, tuple[str, str, float]]
    files: list[Path]

    @property
    def labelled(self) -> dict[str, str | Solver]:
        """The methods by label."""
        return {self.labels[name]: method for name, method in self.methods.items()}

    def plain(self) -> "Choice":
        """Those that have no prior, and so take any problem."""
        methods = {name: method for name, method in self.methods.items() if is_plain(method)}
        labels = {name: self.labels[name] for name in methods}
        points = {label: point for label, point in self.points.items() if label in labels.values()}
        return Choice(methods, labels, points, self.files)


def choose_solvers(
    names: Sequence[str], assignments: Sequence[str], labels: Sequence[str] = ()
) -> Choice:
    """A method is an instance if it is the user's own, or any of its parameters was set."""
    listed = [name.strip() for name in ",".join(names).split(",")] if names else []
    chosen, files = dict[str, str | Solver](), []
    for name in (each for given in listed for each in _expanded(given)):
        if name.endswith(".py"):
            raise InputError(f"name the solver in that file, as in --solvers {name}:CLASS")
        if ".py:" not in name:
            chosen[require_name(name)] = name
            continue
        path, _, label = name.rpartition(":")
        if label in chosen:
            raise InputError(f"two methods are called {label}; rename one class")
        kind, _, prior = label.partition("+")
        solver = _load(Path(path), kind)
        chosen[label] = Constrained(solver, prior) if prior else solver
        files.append(Path(path))
    changes = _changes(assignments, chosen)
    choice, shown = Choice({}, {}, {}, files), _labels(labels, list(chosen))
    for name, method in chosen.items():
        values = changes.get(name, {})
        swept = [parameter for parameter, each in values.items() if len(each) > 1]
        if len(swept) > 2 or math.prod(len(values[each]) for each in swept) > _MOST_POINTS:
            raise InputError(
                f"--set sweeps {' and '.join(swept)} of {name}; sweep one or two parameters, over "
                f"at most {_MOST_POINTS} points"
            )
        fixed = {parameter: each[0] for parameter, each in values.items()}
        for point in product(*(values[each] for each in swept)) if swept else ():
            first, *second = (f" {each}={x:g}" for each, x in zip(swept, point, strict=True))
            rest = first + "".join(second)
            choice.methods[name + rest] = _with_values(
                name, method, fixed | dict(zip(swept, point, strict=True))
            )
            choice.labels[name + rest] = shown[name] + rest
            choice.points[shown[name] + rest] = shown[name] + "".join(second), swept[0], point[0]
        if not swept:
            choice.methods[name] = _with_values(name, method, fixed) if fixed else method
            choice.labels[name] = shown[name]
    for label, count in Counter([DEGRADED, *choice.labels.values()]).items():
        if count > 1:
            raise InputError(f"two rows would be called {label}; give each its own --label")
    return choice


@contextmanager
def locating_errors(files: list[Path]) -> Iterator[None]:
    """Tell an error that passed through one of the user's `files` by its line there."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The user's code may raise anything.
        own = {path.resolve(): path for path in files}
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            if path := own.get(Path(frame.filename).resolve()):
                raise InputError(
                    f"{path}, line {frame.lineno}: {type(error).__name__}: {error}"
                ) from error
        raise


def _labels(assignments: Sequence[str], names: list[str]) -> dict[str, str]:
    """A solver's label stands for it with any set, too."""
    given = {}
    for assignment in assignments:
        target, _, text = assignment.partition("=")
        name = target.rpartition(":")[2].strip()  # FILE.py: may come first.
        if not (text.strip() and any(name in (each, each.partition("+")[0]) for each in names)):
            raise InputError(
                f"--label {assignment}: write SOLVER=TEXT, for one of the --solvers: "
                f"{', '.join(names) or 'there are none'}"
            )
        given[name] = text.strip()
    parts = {name: name.partition("+") for name in names}
    return {
        name: given.get(name, given.get(solver, solver) + plus + prior)
        for name, (solver, plus, prior) in parts.items()
    }


def _expanded(name: str) -> list[str]:
    if name.startswith("all+"):
        return [solver + name.removeprefix("all") for solver in SOLVERS]
    return [*SOLVERS, "tv"] if name == "all" else [name]


def _load(path: Path, name: str) -> Solver:
    """Run the user's file as a module, whose neighbours it may import."""
    if not path.is_file():
        raise InputError(f"there is no file {path}; write --solvers FILE.py:CLASS")
    spec = importlib.util.spec_from_file_location(f"_deblur_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent.absolute()))
    try:
        spec.loader.exec_module(module)
        found = getattr(module, name, None)
        solver = found() if _is_solver_class(found) else found
    except Exception as error:  # The user's code may raise anything.
        raise InputError(
            f"cannot load {name} from {path}: {type(error).__name__}: {error}"
        ) from error
    if found is None:
        own = [key for key, each in vars(module).items() if _is_solver_class(each)]
        raise InputError(f"{path} has no {name}; its solvers are: {', '.join(own) or 'none'}")
    if not isinstance(solver, Solver):
        raise InputError(f"{name} in {path} is not a deblur.Solver; subclass that")
    return solver


def _is_solver_class(thing: object) -> TypeGuard[type[Solver]]:
    return isinstance(thing, type) and issubclass(thing, Solver) and thing is not Solver


def _changes(
    assignments: Sequence[str], chosen: dict[str, str | Solver]
) -> dict[str, dict[str, list[float]]]:
    """A solver's name stands for it with any set, too."""
    changes: dict[str, dict[str, list[float]]] = {}
    settable = [
        label
        for label, method in chosen.items()
        if isinstance(method, Solver) or label.partition("+")[0] in SOLVERS
    ]
    for assignment in assignments:
        target, _, text = assignment.partition("=")
        name, _, parameter = target.rpartition(":")[2].partition(".")  # FILE.py: may come first.
        meant = [label for label in settable if name in (label, label.partition("+")[0])]
        if not meant:
            raise InputError(
                f"--set {assignment}: write SOLVER.NAME=VALUE, for one of the --solvers that "
                f"take parameters: {', '.join(settable) or 'none of these does'}"
            )
        for label in meant:
            changes.setdefault(label, {})[parameter] = _values(text, assignment)
    return changes


def _values(text: str, assignment: str) -> list[float]:
    try:
        if ":" not in text:
            return sorted(set(map(float, text.split(","))))
        first, last, count = text.split(":")
        if 2 <= int(count) <= _MOST_VALUES:
            return [float(f"{x:.6g}") for x in np.linspace(float(first), float(last), int(count))]
    except ValueError:
        pass
    raise InputError(
        f"--set {assignment}: write SOLVER.NAME=NUMBER; to sweep it, A,B,C or FIRST:LAST:COUNT "
        f"with a count from 2 to {_MOST_VALUES}"
    )


def _with_values(name: str, method: str | Solver, values: dict[str, float]) -> Solver:
    try:
        return _changed(with_set(method), values)
    except InputError as error:
        raise InputError(f"--set {name}: {error}") from error


def _changed(solver: Any, values: dict[str, float]) -> Solver:
    """Set parameters of the solver, or of its search, all at once since their limits interact."""
    if isinstance(solver, Constrained):
        return replace(solver, solver=_changed(solver.solver, values))
    search: Any = getattr(solver, "search", None)
    own, searched = _numeric(solver), _numeric(search)
    if not own + searched:
        raise InputError("it has no parameters; make it a dataclass with numeric fields")
    for parameter in values:
        require_choice("parameter", parameter, own + searched)
    changes: dict[str, Any] = {
        key: int(value) if type(getattr(solver, key)) is int and value.is_integer() else value
        for key, value in values.items()
        if key in own
    }
    if searched:
        changes["search"] = replace(
            search, **{key: values[key] for key in searched if key in values}
        )
    changed: Solver = replace(solver, **changes)
    return changed


def _numeric(record: Any) -> list[str]:
    names = [field.name for field in fields(record)] if is_dataclass(record) else []
    values = {name: getattr(record, name) for name in names}
    return [
        name for name, value in values.items() if type(value) in (int, float) or callable(value)
    ]
