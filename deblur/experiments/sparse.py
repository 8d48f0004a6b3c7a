"""Sparse recovery: Shehu and Gibali's Example 4.1, at any size and with noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deblur.experiments.procedure import Callback, Entry, Procedure, named_start
from deblur.experiments.summary import numbered
from deblur.feasibility import vectors
from deblur.feasibility.operators.matrix import Matrix
from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.sets import Ball, L1Ball, Point
from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.registry import as_solver
from deblur.feasibility.solvers.solution import Solution
from deblur.files.results import Case, Panel, Run
from deblur.ground.errors import require_between

_MOST_ENTRIES = 10**8  # Of the matrix, which is dense.


@dataclass(frozen=True)
class Signal:
    """So many `nonzeros`, uniform in [−2, 2], seen through a matrix of standard normal entries.

    `noise` is the deviation of each of the `rows` measurements.
    """

    nonzeros: int
    rows: int = 120
    columns: int = 512
    noise: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        require_between("the number of measurements", self.rows, 1, allow_low=True)
        require_between("the matrix's entries", self.rows * self.columns, 0, _MOST_ENTRIES)
        require_between("sparsity", self.nonzeros, 1, self.columns + 1, allow_low=True)
        require_between("noise", self.noise, 0, allow_low=True)
        require_between("seed", self.seed, 0, 2**63, allow_low=True)

    @property
    def name(self) -> str:
        """For a table or a title."""
        return f"{self.rows}×{self.columns}, K = {self.nonzeros}"

    def problem(self, dtype: torch.dtype = torch.float64) -> tuple[SplitFeasibility, Tensor]:
        """And the signal. Both radii are the true ones, so that the signal is a solution."""
        random, count = np.random.default_rng(self.seed), self.nonzeros
        matrix, signal = random.normal(size=(self.rows, self.columns)), np.zeros(self.columns)
        signal[random.choice(self.columns, count, replace=False)] = random.uniform(-2, 2, count)
        noise = self.noise * random.normal(size=self.rows)
        A, x, b = (torch.from_numpy(v).to(dtype) for v in (matrix, signal, matrix @ signal + noise))
        Q = Ball(b, np.linalg.norm(noise)) if self.noise else Point(b)
        return SplitFeasibility(Matrix(A), L1Ball(np.abs(signal).sum()), Q), x


class Recovery(NamedTuple):
    """The true signal, each method's solution, and its row of the table."""

    truth: Tensor
    solutions: dict[str, Solution]
    runs: list[Run]

    def stems(self) -> list[Panel]:
        """Each method's signal over the true one."""
        truth = numbered(self.truth.tolist())
        return [
            Panel(
                f"{run.method}, relative error {run.values['error']:.2g}",
                "Index",
                "Value",
                {"true": truth, "recovered": numbered(self.solutions[run.method].x.tolist())},
                stems=True,
            )
            for run in self.runs
        ]


def recover(
    signal: Signal,
    solvers: Mapping[str, str | Solver],
    procedure: Procedure,
    *,
    start: str = "zero",
    dtype: torch.dtype = torch.float64,
    callback: Callback | None = None,
) -> Recovery:
    """Run every solver on the one problem."""
    problem, truth = signal.problem(dtype)
    first = named_start(start, truth, signal.seed)
    entries = {
        name: Entry(problem, as_solver(each), first, truth) for name, each in solvers.items()
    }
    solutions, runs = procedure.run(entries, signal.seed, callback), []
    for label, found in solutions.items():
        error, history = float(vectors.distance(found.x, truth)), found.history
        scores = {
            "objective": history.objective[-1],
            "error": error / float(vectors.norm(truth)),
            "mse": error * error / signal.columns,
            "step": history.step_norm[-1] if history.step_norm else math.nan,
        }
        case = Case("", signal.name, signal.noise, signal.seed)
        runs.append(Run.of(case, label, found, scores, True, procedure.has_missed(found)))
    return Recovery(truth, solutions, runs)
