"""What an experiment hands back: tables, charts and remarks, not yet printed or drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from deblur.experiments.summary import numbered
from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.solution import Solution
from deblur.files.results import Comparison, Panel


@dataclass(frozen=True)
class Table:
    """Rows of text under a title."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Example:
    """How to `run` any solver on one of a paper's problems, and what the paper's own gave."""

    name: str
    run: Callable[[str | Solver], Solution]
    solutions: dict[str, Solution]


@dataclass(frozen=True)
class Reproduction:
    """One experiment. `charts` maps a file's stem to its panels."""

    tables: list[Table]
    remarks: list[str]
    charts: dict[str, list[Panel]] = field(default_factory=dict)
    comparison: Comparison | None = None
    examples: list[Example] = field(default_factory=list)


def step_lengths(title: str, solutions: dict[str, Solution], ylabel: str = "Step length") -> Panel:
    """A curve for each solution, against the iteration."""
    curves = {label: numbered(each.history.step_norm) for label, each in solutions.items()}
    return Panel(title, "Iteration", ylabel, curves)


def point_text(values: Sequence[float]) -> str:
    """A point to four decimals, as the papers print them."""
    return "(" + ", ".join(f"{value:.4f}" for value in values) + ")"


def vector(values: Sequence[float] | Sequence[Sequence[float]]) -> Tensor:
    """A point or matrix of an example."""
    return torch.tensor(values, dtype=torch.float64, device="cpu")
