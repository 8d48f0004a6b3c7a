"""Every solver against one table of problems."""

import pytest
import torch

import deblur
from deblur import SOLVERS, Ball, Box, HalfSpace, L1Ball, Matrix, Point, WholeSpace, solve

VALUES = [[1.0, 0.3, -0.2], [0.1, -0.9, 0.5]]
PROBLEMS = {
    "box to ball": lambda t: (Box(0, 1), Ball(t([0.8, -0.3]), 0.2)),
    "space to point": lambda t: (WholeSpace(), Point(t([1.0, 2.0]))),
    "l1 ball to half-space": lambda t: (L1Ball(2), HalfSpace(t([1.0, 1.0]), -1)),
    "ball to box": lambda t: (Ball(t([1.0, 1.0, 1.0]), 1.5), Box(-0.3, 0.3)),
}
RELAXED = {
    *("alternated-inertial-cq", "qu-xiu", "relaxed-cq", "dang", "dang-averaged"),
    *("kesornprom-cholamjiak", "li-correction", "li-extension"),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("name", SOLVERS)
def test_reaches_a_feasible_point(name, problem, dtype):
    C, Q = PROBLEMS[problem](lambda values: torch.tensor(values, dtype=dtype))
    start = torch.tensor([2.0, -1.5, 1.0], dtype=dtype)
    solution = solve(
        deblur.SplitFeasibility(Matrix(VALUES), C, Q), name, start=start, tolerance=2e-6
    )
    image = torch.tensor(VALUES, dtype=dtype) @ solution.x
    # The anchor's pull on Mamat's iterates fades only as 1/n.
    anchored = name == "mamat"
    assert max(C.distance(solution.x), Q.distance(image)) < (2e-2 if anchored else 2e-4)
    assert anchored or solution.stop_reason == "converged"
    assert solution.x.dtype == dtype


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solved_start_takes_no_step(name):
    start = torch.full((3,), 0.5)
    problem = deblur.SplitFeasibility(Matrix(VALUES), Box(), Ball(torch.zeros(2), 5))
    solution = solve(problem, name, start=start)
    assert (solution.iterations, solution.stop_reason) == (0, "converged")
    assert torch.equal(solution.x, start)


@pytest.mark.parametrize("name", SOLVERS)
def test_an_infeasible_problem_is_never_called_solved(name):
    problem = deblur.SplitFeasibility(Matrix(torch.eye(2)), Box(0, 1), Box(3, 4))
    solution = solve(problem, name, start=torch.zeros(2), max_iterations=200)
    assert solution.stop_reason in ("stalled", "max_iterations")
    assert solution.distance_to_C + solution.distance_to_Q > 2.8


@pytest.mark.parametrize("name", SOLVERS)
def test_an_operator_that_gives_nan_ends_as_diverged(name):
    broken = deblur.Operator(lambda x: x * torch.nan, lambda y: y)
    broken.norm = lambda like: 1.0
    problem = deblur.SplitFeasibility(broken, WholeSpace(), Ball(torch.ones(2), 0.1))
    solution = solve(problem, name, start=torch.zeros(2))
    assert solution.stop_reason == "diverged"
    assert solution.x.isfinite().all()


@pytest.mark.parametrize("name", SOLVERS)
def test_level_sets_are_solved_or_refused_with_the_reason(name):
    disk = deblur.LevelSet(lambda x: x @ x - 1)
    problem = deblur.SplitFeasibility(Matrix(torch.eye(2)), disk, Box(0.5, 2))
    if name in RELAXED:
        x = solve(problem, name, start=torch.tensor([3.0, -2])).x
        assert x @ x < 1.001
        assert x.min() > 0.499
    else:
        with pytest.raises(deblur.InputError, match="no exact projection"):
            solve(problem, name, start=torch.tensor([3.0, -2]))


@pytest.mark.parametrize("name", ["moudafi-thakur", "shehu-iyiola", "ipiasco"])
def test_proximal_methods_find_the_common_minimiser(name):
    problem = deblur.ProximalSplitFeasibility(Matrix(VALUES), deblur.L1Norm(), deblur.L2Norm(), 0.5)
    solution = solve(problem, name, start=torch.tensor([2.0, -1.5, 1.0]))
    assert solution.stop_reason == "converged"
    assert solution.x.norm() < 1e-4


@pytest.mark.parametrize("name", ["projected-landweber", "wang-yang"])
def test_equality_methods_return_both_unknowns(name):
    A, B = Matrix(VALUES), Matrix([[1.0], [0.5]])
    problem = deblur.SplitEquality(A, B, Box(-2, 2), Box(1, 2))
    solution = solve(problem, name, start=torch.zeros(3))
    torch.testing.assert_close(A(solution.x), B(solution.y), atol=1e-3, rtol=0)
    assert solution.y >= 1
    with pytest.raises(deblur.InputError, match="solves SplitFeasibility problems"):
        solve(problem, "cq", start=torch.zeros(3))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("alternated-inertial-cq", {"inertia": 0.34}),
        ("alternated-inertial-cq", {"search": deblur.Armijo(bound=0.9)}),
        ("cq", {"step_size": 2}),
        ("lopez", {"step_size": 4}),
        ("dang-averaged", {"averaging": 1}),
        ("li-extension", {"extension": 2}),
        ("inertial-tseng", {"step_size": lambda n: 1.5}),
        ("ipiasco", {"inertia": 0.9}),
        ("mamat", {"anchor_weight": 0}),
    ],
)
def test_parameters_outside_the_papers_conditions_are_refused(name, parameters):
    with pytest.raises(deblur.InputError, match="must be"):
        SOLVERS[name](**parameters)
