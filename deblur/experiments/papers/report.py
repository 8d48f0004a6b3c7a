"""What an experiment hands back: tables, charts and remarks, not yet printed or drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.solution import Solution
from deblur.files.results import Comparison, Panel


@dataclass(frozen=True)
class Table:
    """Rows of text under a title."""

    title: str
    columns: Sequence[str]
    rows: list[Sequence[str]]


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


def point_text(values: Sequence[float]) -> str:
    """A point to four decimals, as the papers print them."""
    return "(" + ", ".join(f"{value:.4f}" for value in values) + ")"


def vector(values: Sequence[float] | Sequence[Sequence[float]]) -> Tensor:
    """A point or matrix of an example."""
    return torch.tensor(values, dtype=torch.float64, device="cpu")
