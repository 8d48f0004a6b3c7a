"""A user's solvers on the papers' examples, beside the papers' own."""

from collections.abc import Mapping

from deblur.experiments.papers.report import Example, Reproduction, Table, step_lengths
from deblur.feasibility.solvers.base import Solver
from deblur.ground.errors import InputError


def beside_the_paper(
    stem: str, examples: list[Example], solvers: Mapping[str, str | Solver]
) -> Reproduction:
    """A solver that cannot take an example gets a remark with the reason."""
    rows, panels, remarks = [], [], list[str]()
    for example in examples:
        found = {}
        for label, solver in solvers.items():
            try:
                found[label] = example.run(solver)
            except InputError as error:
                remarks.append(f"{label} cannot run this example: {error}")
        if not found:
            continue
        found = example.solutions | found
        for label, ours in found.items():
            distances = (f"{x:.1e}" for x in (ours.distance_to_C, ours.distance_to_Q))
            effort = ours.iterations, ours.history.calls[-1], ours.stop_reason
            rows.append((example.name, label, *map(str, effort), *distances))
        panels.append(step_lengths(example.name, found))
    columns = "Example", "Method", "Steps", "Calls", "Stopped", "To C", "To Q"
    tables = [Table("Your solvers beside the paper's", columns, rows)] * bool(rows)
    return Reproduction(tables, list(dict.fromkeys(remarks)), {stem: panels} if panels else {})
