"""Mamat, Suparatulorn and Cholamjiak (2019): Example 4.1, and a counterpart that has a solution."""

import math
from functools import partial

from deblur.experiments.papers.report import (
    Example,
    Reproduction,
    Table,
    point_text,
    step_lengths,
    vector,
)
from deblur.experiments.summary import numbered
from deblur.feasibility import vectors
from deblur.feasibility.functions import L2Norm, NegativeLog
from deblur.feasibility.operators.matrix import Matrix
from deblur.feasibility.problems.split import ProximalSplitFeasibility
from deblur.feasibility.sets import Point, WholeSpace
from deblur.feasibility.solvers.loop import solve
from deblur.feasibility.solvers.proximal import Mamat
from deblur.files.results import Panel

_MATRIX = (
    (5, 7, 10, 5, 8),
    (3, 10, 7, 2, 4),
    (6, 7, 8, 9, 11),
    (13, 7, 5, 9, 11),
    (11, 13, 15, 3, 7),
)
# x₀, x₁, u, and the published iterations without and with inertia.
_CASES = (
    ((1, 3, 5, 7, 9), (11, 5, 3, 13, 7), (3, 5, 11, 7, 11), (2434, 2259)),
    ((11, 15, 5, 7, 19), (11, 15, 5, 13, 3), (13, 25, 11, 6, 11), (2271, 1994)),
    ((25, 13, 27, 3, 23), (13, 25, 7, 15, 5), (9, 11, 15, 8, 17), (2262, 1589)),
    ((13, 13, 11, 7, 15), (25, 5, 33, 31, 5), (11, 13, 9, 8, 21), (2234, 1640)),
)
_INERTIAS = {"no inertia": 0.0, "inertia": 0.5}
_LIMIT = 5000


def example(iterations: int = _LIMIT) -> Reproduction:
    """Example 4.1 as printed, with λ = 1."""
    problem = ProximalSplitFeasibility(Matrix(_MATRIX), L2Norm(), NegativeLog())
    rows, panels = [], []
    for number, (previous, start, anchor, counts) in enumerate(_CASES, 1):
        solutions = {}
        for (label, inertia), published in zip(_INERTIAS.items(), counts, strict=True):
            method = Mamat(
                previous=vector(previous),
                anchor=vector(anchor),
                anchor_weight=lambda n: 1 / math.sqrt(200 * n + 1),
                step_size=3.95,
                inertia=inertia,
            )
            ours = solve(
                problem, method, start=vector(start), tolerance=1e-5, max_iterations=iterations
            )
            solutions[label] = ours
            outcome = ours.iterations, ours.stop_reason, f"{min(ours.history.step_norm):.1e}"
            rows.append(tuple(map(str, (number, label, published, *outcome))))
        panels.append(step_lengths(f"Case {number}", solutions))
    columns = ("Case", "Variant", "Steps: paper", "ours", "Stopped", "Shortest step")
    remark = (
        "Table 1 cannot be matched. The example has no solution, since -sum(log x) has no "
        "minimiser, so Theorem 3.2 does not apply; and the paper states no lambda (we take 1). "
        f"Its rule stops at a step below 1e-5; we allow {iterations} iterations."
    )
    return Reproduction(
        [Table("Mamat et al., Table 1", columns, rows)], [remark], {"mamat": panels}
    )


def solvable(iterations: int = _LIMIT) -> Reproduction:
    """Theorem 3.2 where the limit is known: the projection of u onto an affine set."""
    matrix = vector(_MATRIX[:2])
    target = matrix.sum(1)
    problem = ProximalSplitFeasibility(Matrix(matrix), WholeSpace(), Point(target))
    previous, start, anchor = map(vector, _CASES[0][:3])
    limit = anchor - matrix.pinverse() @ (matrix @ anchor - target)
    rows, curves, solutions = [], {}, {}
    for label, inertia in _INERTIAS.items():
        errors: list[float] = []
        ours = solve(
            problem,
            Mamat(previous=previous, anchor=anchor, inertia=inertia),
            start=start,
            tolerance=0,
            max_iterations=iterations,
            callback=lambda step, log=errors: log.append(vectors.distance(step.x, limit)),  # type: ignore[misc]
        )
        curves[label], solutions[label] = numbered(errors), ours
        rows.append((label, point_text(ours.x.tolist()), f"{errors[-1]:.1e}"))
    table = Table(
        f"A solvable counterpart, after {iterations} iterations",
        ("Variant", "Point", "Distance to the limit"),
        [("exact limit", point_text(limit.tolist()), ""), *rows],
    )
    remark = (
        "Our own example: f = 0, and g holds the first two rows of Ax at their values for x = 1. "
        "The iterates approach the projection of case 1's anchor, with anchor weights 1/(n + 1)."
    )
    panel = Panel("Theorem 3.2", "Iteration", "Distance to the projection of u", curves)
    run = partial(solve, problem, start=start, tolerance=0, max_iterations=iterations)
    examples = [Example("The solvable counterpart", run, solutions)]
    return Reproduction([table], [remark], {"mamat-solvable": [panel]}, examples=examples)
