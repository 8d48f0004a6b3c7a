"""Li, "Improved relaxed CQ methods for solving the split feasibility problem", Section 4."""

from dataclasses import dataclass

import torch

from deblur.experiments.papers.report import (
    Example,
    Reproduction,
    Table,
    point_text,
    step_lengths,
    vector,
)
from deblur.feasibility.operators.matrix import Matrix
from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.sets import LevelSet
from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.extragradient import QuXiu
from deblur.feasibility.solvers.li import LiCorrection, LiExtension
from deblur.feasibility.solvers.loop import solve
from deblur.feasibility.solvers.searches import SelfAdaptive
from deblur.feasibility.solvers.solution import Solution

_METHODS = {
    "qu-xiu": QuXiu(search=SelfAdaptive()),
    "li-correction": LiCorrection(),
    "li-extension": LiExtension(),
}


@dataclass(frozen=True)
class Row:
    """A published row with a fixed start."""

    table: int
    method: str
    start: tuple[int, int, int]
    iterations: int
    point: tuple[float, float, float]

    def run(self, solver: str | Solver | None = None) -> Solution:
        """Repeat it; Tables 2 to 4 are Example 1, and 6 to 8 are Example 2."""
        problem = _example_1() if self.table < 5 else _example_2()
        return solve(
            problem, solver or _METHODS[self.method], start=vector(self.start), tolerance=1e-10
        )


ROWS = (
    Row(2, "qu-xiu", (1, 2, 3), 5, (1.0, 1.1094, 1.6641)),
    Row(2, "qu-xiu", (1, 1, 1), 0, (1.0, 1.0, 1.0)),
    Row(3, "li-correction", (1, 2, 3), 5, (1.0, 1.1094, 1.6641)),
    Row(3, "li-correction", (1, 1, 1), 0, (1.0, 1.0, 1.0)),
    Row(4, "li-extension", (1, 2, 3), 1, (1.0, 0.7538, 1.1308)),
    Row(4, "li-extension", (1, 1, 1), 0, (1.0, 1.0, 1.0)),
    Row(6, "qu-xiu", (1, 2, 3), 64, (-0.4019, 0.0674, 0.1967)),
    Row(6, "qu-xiu", (1, 1, 1), 81, (0.3568, 0.0343, -0.2652)),
    Row(7, "li-correction", (1, 2, 3), 4, (-0.4024, 0.0658, 0.1958)),
    Row(7, "li-correction", (1, 1, 1), 5, (0.3532, 0.0392, -0.2707)),
    Row(8, "li-extension", (1, 2, 3), 6, (-0.4305, 0.0774, 0.1048)),
    Row(8, "li-extension", (1, 1, 1), 1, (0.2, -0.6, -0.6)),
)


def reproduce() -> Reproduction:
    """Examples 1 and 2."""
    results = {row: row.run() for row in ROWS}
    table = Table(
        "Li, Examples 1 (Tables 2-4) and 2 (Tables 6-8)",
        ("Table", "Method", "Start", "Steps: paper", "ours", "Point: paper", "ours"),
        [
            (
                *map(str, (row.table, row.method, row.start, row.iterations, ours.iterations)),
                point_text(row.point),
                point_text(ours.x.tolist()),
            )
            for row, ours in results.items()
        ],
    )
    remarks = [
        "Table 6's iteration counts do not follow from the step rule and parameters as printed.",
        "Tables 1 and 5 quote a method that the paper does not describe, and rows with a random "
        "start cannot be repeated.",
    ]
    examples = [
        Example(
            f"Example 2 from {first.start}",
            first.run,
            {
                row.method: ours
                for row, ours in results.items()
                if row.table > 5 and row.start == first.start
            },
        )
        for first in ROWS
        if first.table == 6
    ]
    panels = [step_lengths(each.name, each.solutions) for each in examples]
    return Reproduction([table], remarks, {"li-example-2": panels}, examples=examples)


def _example_1() -> SplitFeasibility:
    return SplitFeasibility(
        Matrix(torch.eye(3, device="cpu")),
        C=LevelSet(lambda x: x[1] ** 2 + x[2] ** 2 - 4),
        Q=LevelSet(lambda y: y[2] - 1 - y[0] ** 2),
    )


def _example_2() -> SplitFeasibility:
    return SplitFeasibility(
        Matrix([[2, -1, 3], [4, 2, 5], [2, 0, 2]]),
        C=LevelSet(lambda x: x[0] + x[1] ** 2 + 2 * x[2]),
        Q=LevelSet(lambda y: y[0] ** 2 + y[1] - y[2]),
    )
