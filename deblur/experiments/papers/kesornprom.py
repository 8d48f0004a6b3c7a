"""Kesornprom and Cholamjiak (2019), Example 1: a LASSO in three unknowns."""

import math
from dataclasses import dataclass

from deblur.experiments.papers.report import Example, Reproduction, Table, step_lengths, vector
from deblur.feasibility.operators.matrix import Matrix
from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.sets import L1Ball, Point
from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.extragradient import KesornpromCholamjiak, QuXiu
from deblur.feasibility.solvers.loop import solve
from deblur.feasibility.solvers.searches import Armijo
from deblur.feasibility.solvers.solution import Solution

_MATRIX = [[3, 3, -1], [5, 4, 0], [2, -5, 1]]


@dataclass(frozen=True)
class Case:
    """x₁, x₀, γ‖A‖², ℓ and μ, and the published iterations without and with inertia."""

    start: tuple[int, int, int]
    previous: tuple[int, int, int]
    step_size: float
    shrink: float
    bound: float
    published: tuple[int, int]

    def run(self) -> dict[str, Solution]:
        """Algorithms 2 and 3."""
        step_size = self.step_size / Matrix(_MATRIX).norm() ** 2
        search = Armijo(step_size=step_size, shrink=self.shrink, bound=self.bound)
        inertial = KesornpromCholamjiak(search=search, previous=vector(self.previous))
        return {
            "qu-xiu": self.solve(QuXiu(search=search)),
            "kesornprom-cholamjiak": self.solve(inertial),
        }

    def solve(self, solver: str | Solver) -> Solution:
        """Stopped by the paper's rule alone."""
        problem = SplitFeasibility(Matrix(_MATRIX), L1Ball(2), Point(vector((0, 2, 0))))
        return solve(
            problem,
            solver,
            start=vector(self.start),
            tolerance=1e-4,
            feasibility=math.inf,
            max_iterations=10_000,
        )


CASES = (
    Case((-1, 2, 0), (-2, 0, -9), 1, 0.4, 0.8, (215, 187)),
    Case((1, -9, 4), (-5, 2, 1), 2, 0.9, 0.9, (140, 122)),
    Case((7, 9, -4), (4, 6, -3), 1, 0.3, 0.1, (403, 362)),
    Case((5, 4, 0), (3, 5, -2), 1, 0.2, 0.5, (253, 208)),
)


def reproduce() -> Reproduction:
    """Table 1 and the error curves of the four cases."""
    rows, panels, examples = [], [], []
    for number, case in enumerate(CASES, 1):
        results = case.run()
        examples.append(Example(f"Case {number}", case.solve, results))
        for (name, ours), published in zip(results.items(), case.published, strict=True):
            figures = str(published), str(ours.iterations + 1), f"{ours.distance_to_Q:.1e}"
            rows.append((str(number), name, *figures))
        panels.append(step_lengths(f"Case {number}", results))
    columns = ("Case", "Method", "Steps: paper", "ours", "|Ax - b|")
    remarks = [
        "Table 1 cannot be matched: the paper never states the radius, and our scan loses the "
        "matrix's last row and the step sizes of cases 2 to 4. We assume radius 2, last row "
        "(2, -5, 1), and step sizes of 1, 2, 1 and 1 over |A|^2; only the ordering is comparable.",
        "Our counts include the short step that meets the stopping rule, as the paper's do.",
    ]
    table = Table("Kesornprom and Cholamjiak, Table 1", columns, rows)
    return Reproduction([table], remarks, {"kesornprom-cholamjiak": panels}, examples=examples)
