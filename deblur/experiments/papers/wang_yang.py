"""A split equality example of our own, as Wang and Yang (2014) give none."""

from functools import partial

from deblur.experiments.papers.report import (
    Example,
    Reproduction,
    Table,
    point_text,
    step_lengths,
    vector,
)
from deblur.feasibility.operators.matrix import Matrix
from deblur.feasibility.problems.split import SplitEquality
from deblur.feasibility.sets import Ball, Box
from deblur.feasibility.solvers.loop import solve


def reproduce() -> Reproduction:
    """Find x in the unit ball of ℝ³ and y in [1, 2]² with Ax = By."""
    problem = SplitEquality(
        Matrix([[1, 0.5, 0], [0, 1, -0.5]]),
        Matrix([[0.5, 0.25], [-0.25, 0.75]]),
        C=Ball(vector((0, 0, 0)), 1),
        Q=Box(1, 2),
    )
    run = partial(solve, problem, start=vector((-3, 2, 4)), tolerance=1e-10, max_iterations=20_000)
    solutions = {name: run(name) for name in ("projected-landweber", "wang-yang")}
    rows = []
    for name, ours in solutions.items():
        assert ours.y is not None
        points = point_text(ours.x.tolist()), point_text(ours.y.tolist())
        rows.append(
            (name, str(ours.iterations), ours.stop_reason, *points, f"{ours.distance_to_Q:.1e}")
        )
    columns = ("Method", "Steps", "Stopped", "x", "y", "|Ax - By|")
    return Reproduction(
        [Table("Split equality", columns, rows)],
        ["Wang and Yang publish no experiment, so there is nothing to set beside this one."],
        {"wang-yang": [step_lengths("Split equality", solutions, "Step length in x")]},
        examples=[Example("Split equality", run, solutions)],
    )
