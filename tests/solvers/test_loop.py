import pytest
import torch

import deblur

PROBLEM = deblur.SplitFeasibility(
    deblur.Matrix([[3.0]]), deblur.WholeSpace(), deblur.Point(torch.ones(1))
)


class TooBold(deblur.Solver):
    def iterate(self, problem, x):
        while True:
            x = x - 0.25 * problem.gradient(x)
            yield x


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_diverging_step_is_reported_with_or_without_overflow(dtype):
    solution = deblur.solve(PROBLEM, TooBold(), start=torch.zeros(1, dtype=dtype))
    assert solution.stop_reason == "diverged"
    assert solution.x.isfinite().all()


def test_a_stall_reports_the_gap():
    problem = deblur.SplitFeasibility(deblur.Matrix([[1]]), deblur.Box(0, 1), deblur.Box(3, 4))
    solution = deblur.solve(problem, "cq", start=torch.zeros(1))
    assert (solution.stop_reason, solution.distance_to_C, solution.distance_to_Q) == (
        "stalled",
        0,
        2,
    )


def test_history_has_the_start_and_every_iteration():
    start, solver = torch.zeros(1), deblur.SOLVERS["cq"](step_size=0.9)
    solution = deblur.solve(
        PROBLEM, solver, start=start, max_iterations=2, reference=torch.ones(1) / 3
    )
    assert solution.stop_reason == "max_iterations"
    assert solution.history.snr == pytest.approx([0, 20, 40], abs=1e-3)
    assert solution.history.step_norm == pytest.approx([0.3, 0.03], rel=1e-4)
    assert len(solution.history.seconds) == 3
    assert start == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"solver": "newton"}, "qu-xiu"),
        ({"start": [1.0]}, "tensor"),
        ({"start": torch.tensor([torch.nan])}, "NaN"),
        ({"tolerance": -1}, "tolerance"),
        ({"reference": torch.ones(2)}, "shape"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(deblur.InputError, match=cause):
        deblur.solve(PROBLEM, **{"start": torch.zeros(1), **arguments})


@pytest.mark.parametrize(("scale", "solver"), [(1e3, "qu-xiu"), (1e-4, "li-extension")])
def test_short_steps_that_still_make_progress_are_no_stall(scale, solver):
    target = deblur.Point(torch.tensor([50.0, 70.0]) * scale)
    problem = deblur.SplitFeasibility(
        deblur.Matrix(torch.eye(2) * scale), deblur.WholeSpace(), target
    )
    assert deblur.solve(problem, solver, start=torch.zeros(2).double()).stop_reason == "converged"


class InPlace(deblur.Solver):
    def iterate(self, problem, x):
        while True:
            x -= 0.1 * problem.gradient(x)
            yield x


class Forgetful(deblur.ConvexSet):
    def project(self, x):
        x.clamp(0, 1)


def test_mistakes_in_a_users_solver_or_set_are_named():
    with pytest.warns(UserWarning, match="in place"):
        moved = deblur.solve(PROBLEM, InPlace(), start=(start := torch.zeros(1))).x
    assert (bool(moved.any()), bool(start.any())) == (True, False)
    with pytest.raises(deblur.InputError, match="call it"):
        deblur.solve(PROBLEM, InPlace, start=torch.zeros(1))
    problem = deblur.SplitFeasibility(PROBLEM.A, Forgetful(), PROBLEM.Q)
    with pytest.raises(deblur.InputError, match=r"NoneType.*project"):
        deblur.solve(problem, "cq", start=torch.zeros(1))


@torch.inference_mode()
def test_a_solve_runs_in_inference_mode():
    assert deblur.solve(PROBLEM, "cq", start=torch.zeros(1)).stop_reason == "converged"
