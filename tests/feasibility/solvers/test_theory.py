"""What the papers prove, and one step of each method worked by hand."""

from itertools import pairwise

import numpy as np
import pytest
import torch

import deblur
from deblur import SOLVERS, solve
from deblur.experiments.sparse import Signal

PROBLEM, SIGNAL = Signal(10).problem()


def run(solver):
    iterates = [0 * SIGNAL]
    solution = solve(
        PROBLEM,
        solver,
        start=iterates[0],
        max_iterations=60,
        callback=lambda p: iterates.append(p.x),
    )
    return iterates, solution.history


def test_even_iterates_are_fejer_monotone():
    iterates, _ = run("alternated-inertial-cq")
    # The start is x₁.
    assert all(b < a for a, b in pairwise((x - SIGNAL).norm() for x in iterates[1::2]))


def test_searched_steps_stay_within_their_bounds():
    _, history = run("alternated-inertial-cq")
    assert len(history.step_size) == 60
    assert all(0.5 * 0.5 / PROBLEM.A.norm() ** 2 < step <= 1 for step in history.step_size)


@pytest.mark.parametrize(
    ("inertial", "plain"),
    [
        ("alternated-inertial-cq", SOLVERS["qu-xiu"]()),
        ("kesornprom-cholamjiak", SOLVERS["qu-xiu"]()),
        ("dang", SOLVERS["relaxed-cq"](step_size=1.0)),
        ("ipiasco", SOLVERS["cq"](step_size=0.9)),
    ],
)
def test_zero_inertia_gives_the_plain_method(inertial, plain):
    torch.testing.assert_close(run(SOLVERS[inertial](inertia=0))[0], run(plain)[0])
    assert not torch.allclose(run(inertial)[0][-1], run(plain)[0][-1])


def test_inertia_acts_on_odd_iterations_only():
    asked = []
    run(SOLVERS["alternated-inertial-cq"](inertia=lambda n: asked.append(n) or 0.1))
    assert set(asked) == set(range(1, 60, 2))


def test_mamat_approaches_the_projection_of_its_anchor():
    matrix, anchor = np.array([[1.0, 2, -1], [0, 1, 3]]), np.array([4.0, -3, 5])
    limit = anchor - np.linalg.lstsq(matrix, matrix @ anchor - 1)[0]
    problem = deblur.SplitFeasibility(
        deblur.Matrix(matrix), deblur.WholeSpace(), deblur.Point(torch.ones(2).double())
    )
    solver, start = SOLVERS["mamat"](anchor=torch.tensor(anchor)), torch.zeros(3).double()
    ends = [solve(problem, solver, start=start, max_iterations=n).x.numpy() for n in (100, 2000)]
    early, late = (np.linalg.norm(end - limit) for end in ends)
    assert late < min(0.02, early / 5)


# A = 2, C = [0, 10], Q = {2}, x₁ = 3: so f = 8, ∇f = 8 and ‖A‖² = 4.
@pytest.mark.parametrize(
    ("name", "parameters", "expected"),
    [
        ("cq", {"step_size": 0.5}, 2),
        ("lopez", {"step_size": 1}, 2),
        ("armijo-cq", {}, 1),  # Steps 1 and 1/2 reach 0, where f = 2 > 8 − 24/2; 1/4 reaches 1.
        ("dang-averaged", {"averaging": 0.25, "previous": torch.tensor([1.0])}, 2.875),
        ("inertial-tseng", {"step_size": 0.5}, 2.5),
        ("moudafi-thakur", {"step_size": 1}, 2),
        ("shehu-iyiola", {"step_size": 1, "averaging": 0.25}, 2.75),
        ("mamat", {"step_size": 1, "anchor": torch.tensor([8.0])}, 5),
        ("ipiasco", {"step_size": 0.5, "previous": torch.tensor([2.0])}, 2.5),
        ("projected-landweber", {"step_size": 1}, 1.4),
        ("wang-yang", {"step_size": 0.1, "start_y": torch.tensor([1.0])}, 2),
    ],
)
def test_one_step_by_hand(name, parameters, expected):
    problem = deblur.SplitFeasibility(
        deblur.Matrix([[2]]), deblur.Box(0, 10), deblur.Point(torch.tensor([2.0]))
    )
    solution = solve(
        problem, SOLVERS[name](**parameters), start=torch.tensor([3.0]), max_iterations=1
    )
    assert float(solution.x) == pytest.approx(expected)
