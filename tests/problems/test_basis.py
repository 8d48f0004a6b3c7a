from collections import Counter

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
