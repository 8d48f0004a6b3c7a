from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch.overrides import TorchFunctionMode

import deblur


class Calls(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.counts[function.__name__] += 1
        return function(*args, **(kwargs or {}))


def problems(shape, kernel=None):
    """One problem twice: as it is, and disguised so that no fast path knows it."""
    kernel = torch.rand(4, 3, dtype=torch.float64) if kernel is None else kernel
    blur, sharp = deblur.Blur(kernel / kernel.sum(), shape), torch.rand(2, *shape).double()
    ball = deblur.Ball(blur(sharp), 0.01)
    plain = deblur.SplitFeasibility(
        deblur.Operator(blur, blur.adjoint), deblur.Box(-1e9, 1e9), ball
    )
    return deblur.SplitFeasibility(blur, deblur.WholeSpace(), ball), plain, sharp


@pytest.mark.parametrize("name", deblur.SOLVERS)
@pytest.mark.parametrize("shape", [(7, 9), (6, 8)])
def test_the_tuned_path_agrees_with_pixels(name, shape):
    *pair, sharp = problems(shape)
    tuned, plain = (
        deblur.solve(problem, name, start=problem.Q.centre, reference=sharp, max_iterations=8)
        for problem in pair
    )
    torch.testing.assert_close(tuned.x, plain.x, atol=1e-8, rtol=0)
    assert tuned.history.snr == pytest.approx(plain.history.snr)
    assert tuned.distance_to_Q == pytest.approx(plain.distance_to_Q, abs=1e-8)


@pytest.mark.parametrize("shape", [(7, 7), (8, 8), (7, 10), (8, 5)])
@pytest.mark.parametrize("kind", ["mirrored", "transposed too", "with zeros"])
def test_frequencies_that_share_a_coordinate_move_as_they_would_alone(kind, shape):
    kernel = torch.rand(4, 4, dtype=torch.float64)
    kernel = kernel + kernel.flip(0)
    if kind != "mirrored":
        kernel = kernel[:, :1] * kernel[:, 0] if kind == "transposed too" else kernel**0
    *pair, sharp = problems(shape, kernel)
    tuned, plain = (
        deblur.solve(problem, start=sharp.flip(0), reference=sharp, max_iterations=8)
        for problem in pair
    )
    torch.testing.assert_close(tuned.x, plain.x, atol=1e-8, rtol=0)
    assert tuned.history.snr == pytest.approx(plain.history.snr)


@pytest.mark.parametrize("name", deblur.SOLVERS)
def test_the_loop_has_no_fft_and_few_read_backs(name):
    problem, _, sharp = problems((12, 12))
    counts = []
    for iterations in (1, 5):
        with Calls() as calls:
            deblur.solve(problem, name, start=0 * sharp, reference=sharp, max_iterations=iterations)
        counts.append(calls.counts)
    extra = counts[1] - counts[0]
    assert counts[0]["fft_rfft2"] > 0
    assert not [function for function in extra if "fft" in function or function in ("cpu", "numpy")]
    assert (
        0
        < extra["__float__"] + extra["item"]
        <= 4 * (4 if name == "alternated-inertial-cq" else 12)
    )


def test_an_anchor_and_a_callback_stay_in_pixels():
    problem, plain, sharp = problems((7, 9))
    solver, seen = deblur.SOLVERS["mamat"](anchor=sharp), []
    ends = [
        deblur.solve(each, solver, start=0 * sharp, max_iterations=4).x for each in (problem, plain)
    ]
    torch.testing.assert_close(*ends)
    end = deblur.solve(
        problem, start=0 * sharp, max_iterations=2, callback=lambda p: seen.append(p.x)
    )
    torch.testing.assert_close(seen[-1], end.x)


class Halpern(deblur.Solver):
    """Anchored at 0, but only once its first steps are past."""

    def iterate(self, problem, x):
        for n in range(1, 99):
            x = (n / (n + 1) if n > 4 else 1) * (x - problem.gradient(x) / (1 + x.norm()))
            yield x


class Clipped(deblur.SOLVERS["cq"]):
    """It inherits a claim to any basis that is not true of it."""

    def iterate(self, problem, x):
        while True:
            x = (x - problem.gradient(x)).clamp(0.3, 0.6)
            yield x


@pytest.mark.parametrize("kernel", [None, torch.ones(3, 3).double()], ids=["any", "symmetric"])
@pytest.mark.parametrize("from_observation", [True, False])
@pytest.mark.parametrize("kind", [Halpern, Clipped])
def test_a_users_solver_makes_the_same_iterates_in_any_basis(kind, from_observation, kernel):
    problem, _, sharp = problems((8, 8), kernel)
    start, found, ffts = problem.Q.centre if from_observation else sharp.flip(0), [], []
    for claim in (True, False):
        solver = type("Mine", (kind,), {"any_basis": claim})()
        with Calls() as calls:
            found.append(
                deblur.solve(problem, solver, start=start, reference=sharp, max_iterations=30)
            )
        ffts.append(calls.counts["fft_rfftn"])
    torch.testing.assert_close(found[0].x, found[1].x)
    assert found[0].history.snr == pytest.approx(found[1].history.snr)
    assert (ffts[0] < ffts[1] / 3) == (kind is Halpern)


@pytest.mark.parametrize("name", deblur.SOLVERS)
def test_calls_are_those_of_the_printed_method_though_a_search_has_a_closed_form(name):
    problem, plain, _ = problems((7, 9))
    solver = deblur.SOLVERS[name]()
    if hasattr(solver, "search"):
        solver = replace(solver, search=replace(solver.search, step_size=40))
    tuned, printed = (
        deblur.solve(each, solver, start=problem.Q.centre, max_iterations=6).history
        for each in (problem, plain)
    )
    assert tuned.calls == printed.calls
    assert tuned.step_size == pytest.approx(printed.step_size)


@pytest.mark.parametrize("name", ["lopez", "moudafi-thakur", "li-extension", "inertial-tseng"])
def test_a_settled_run_stops_alike_in_any_basis(face, name):
    blur = deblur.Blur("gaussian:sigma=2,size=9", face.shape[1:])
    observed = blur(face) + 0.02 * torch.randn_like(face)
    ball = deblur.Ball(observed, 0.02 * face.numel() ** 0.5)
    tuned, plain = (
        deblur.solve(
            deblur.SplitFeasibility(A, deblur.WholeSpace(), ball), name, start=observed, tolerance=0
        )
        for A in (blur, 1 * blur)
    )
    assert tuned.stop_reason == plain.stop_reason == "converged"
    assert abs(tuned.iterations - plain.iterations) <= 1
