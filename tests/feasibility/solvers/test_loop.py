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


def denoising():
    observed = torch.rand(1, 12, 12)
    sets = [deblur.TotalVariationBall(9, 0.3), deblur.Denoised(0.05)]
    return deblur.SplitFeasibility(deblur.Mask(0.9), sets, deblur.Point(observed)), observed


def test_no_callback_record_or_earlier_solve_changes_a_run():
    problem, start = denoising()

    def meddle(step):
        problem.distances(step.x)
        step.x.zero_()

    plain, watched = (
        deblur.solve(problem, "cq", start=start, max_iterations=4, **more)
        for more in ({}, {"callback": meddle, "distances": True})
    )
    assert torch.equal(plain.x, watched.x)
    assert plain.history.calls == watched.history.calls == [0, 2, 4, 6, 8]


def test_a_callbacks_time_is_not_the_solvers(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    def spend(seconds, result=None):
        clock[0] += seconds
        return result

    A = deblur.Operator(lambda x: spend(1, 3 * x), lambda y: spend(1, 3 * y))
    problem = deblur.SplitFeasibility(A, PROBLEM.C, PROBLEM.Q)
    settings = {"max_iterations": 2, "distances": True, "callback": lambda _: spend(50)}
    found = deblur.solve(problem, TooBold(), start=torch.zeros(1), **settings)
    assert (found.history.seconds, found.seconds) == ([0, 2, 4], 4)


def test_the_history_holds_the_objective_and_the_distances():
    """x halves its way from 3 to 1, and is clipped to 2 on the way; Ax − b is 2x − 2."""
    problem = deblur.SplitFeasibility(deblur.Matrix([[2]]), deblur.Box(0, 2), deblur.Point([2]))
    solver, start = deblur.SOLVERS["cq"](step_size=0.5), torch.tensor([3.0])
    history = deblur.solve(problem, solver, start=start, max_iterations=2, distances=True).history
    assert (history.distance_to_C, history.distance_to_Q) == ([1, 0, 0], [4, 2, 1])
    assert history.objective == [8, 2, 0.5]


@pytest.mark.parametrize(
    ("criterion", "error"),
    [
        ("step", lambda n: 2**0.5 * 0.5**n),
        ("relative-step", lambda n: 0.5**n / (1 - 0.5**n)),
        ("objective", lambda n: 4 * 0.25**n),
        ("distance", lambda n: 2 * 2**0.5 * 0.5**n),
        ("error", lambda n: 0.5**n),
        ("mse", lambda n: 0.25**n),
    ],
)
def test_a_criterion_stops_at_the_first_iterate_within_the_tolerance(criterion, error):
    """Both entries of xₙ are 1 − 2⁻ⁿ."""
    truth = torch.ones(2).double()
    problem = deblur.SplitFeasibility(deblur.Mask(2.0), PROBLEM.C, deblur.Point(2 * truth))
    settings = {"reference": truth, "tolerance": 1e-3, "criterion": criterion}
    found = deblur.solve(problem, deblur.SOLVERS["cq"](step_size=0.5), start=0 * truth, **settings)
    last = next(n for n in range(1, 99) if error(n) <= 1e-3)
    assert (found.iterations, found.stop_reason) == (last, "converged")
    assert found.history.error[1:] == pytest.approx([error(n) for n in range(1, last + 1)])


def test_a_short_step_far_from_the_sets_is_no_solution():
    problem = deblur.SplitFeasibility(deblur.Matrix([[1]]), deblur.Box(0, 1), deblur.Box(3, 4))
    assert deblur.solve(problem, start=torch.zeros(1), criterion="step").stop_reason == "tolerance"
    with pytest.raises(deblur.InputError, match="reference"):
        deblur.solve(problem, start=torch.zeros(1), criterion="mse")


def test_steps_that_rounding_hides_do_not_settle_an_infeasible_point():
    A, target = deblur.Matrix(torch.eye(2) * 5e-4), deblur.Point(torch.tensor([1e-3, 1e-3]))
    problem = deblur.SplitFeasibility(A, deblur.WholeSpace(), target)
    found = deblur.solve(problem, "qu-xiu", start=torch.ones(2), tolerance=0, max_iterations=30)
    assert found.stop_reason == "max_iterations"


@pytest.mark.parametrize("tried", [False, True])
def test_the_relaxed_objective_and_its_gradient_agree_with_autograd(tried):
    A, w = deblur.Matrix(torch.randn(3, 4)), torch.randn(4, requires_grad=True)
    Q = deblur.Ball(9 * torch.ones(3), 1)
    relaxation = deblur.Relaxation(deblur.SplitFeasibility(A, PROBLEM.C, Q), w.detach())
    if tried:
        relaxation.trial(1.0)
    (expected := ((A(w) - Q.centre).norm() - 1) ** 2 / 2).backward()
    assert relaxation.objective == pytest.approx(expected.item(), rel=1e-5)
    torch.testing.assert_close(relaxation.gradient, w.grad)
