import pytest
import torch

import deblur


class Noisy(deblur.Solver):
    def iterate(self, problem, x):
        while True:
            x = x - torch.rand(()) * problem.gradient(x)
            yield x


def test_a_run_is_the_same_in_any_company_and_leaves_the_random_state(face):
    image, state = face[:, :32, :32], torch.get_rng_state()
    methods = {"first": Noisy(), "lopez": "lopez", "second": Noisy()}
    together = deblur.compare(image, methods, iterations=30, repeats=2).solutions
    for name in ("lopez", "second"):
        alone = deblur.compare(image, {name: methods[name]}, iterations=30, repeats=1).solutions
        assert torch.equal(alone[name].x, together[name].x)
        assert alone[name].history.calls == together[name].history.calls
    assert torch.equal(torch.get_rng_state(), state)


def test_each_steps_time_is_the_median_of_its_repeats(face, monkeypatch):
    clock, costs = [0.0], iter([1, 50, 90, 4, 3, 2])
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    class Uneven(deblur.Solver):
        def iterate(self, problem, x):
            while True:
                clock[0] += next(costs)
                yield (x := x + 1)

    found = deblur.compare(face[0, :16, :16], {"a": Uneven()}, iterations=2, repeats=3)
    assert (found.solutions["a"].history.seconds, found.solutions["a"].seconds) == ([0, 3, 7], 7)


def test_every_method_is_held_to_one_tolerance(face):
    names = ["li-extension", "projected-landweber", "cq+tv", "tv", "mamat"]
    found = deblur.compare(face[0, :32, :32], names, tolerance=0.005, iterations=40, repeats=1)
    for name, solution in found.solutions.items():
        *before, last = solution.history.step_norm
        assert min(before) > 0.005
        assert (last > 0.005) == (name in found.missed) == (solution.iterations == 40)
    assert 0 < len(found.missed) < len(names)


@pytest.mark.parametrize("boundary", ["circular", "unknown"])
def test_the_start_the_radius_and_the_dtype_reach_the_problem(face, boundary):
    seen = []

    class Spy(deblur.Solver):
        def iterate(self, problem, x):
            seen.append((x, problem.Q.radius))
            yield x

    settings = {"start": "ones", "radius": 3, "dtype": "float64", "boundary": boundary}
    found = deblur.compare(face[0, :24, :24], {"spy": Spy()}, repeats=1, **settings)
    start, radius = seen[0]
    assert (start.dtype, start.unique().tolist()) == (torch.float64, [1])
    assert radius == pytest.approx(3 * 0.01 * len(found.degraded))


def test_a_masked_fft_can_be_compared(face):
    image = face[0, :32, :32]
    kept = (torch.rand(32, 32) < 0.4).index_put_(
        (torch.tensor(0), torch.tensor(0)), torch.tensor(True)
    )
    A = deblur.Operator(lambda x: kept * torch.fft.fft2(x, norm="ortho"), like=image)
    found = deblur.compare(image, ["cq+tv", "lopez+tv", "tv"], kernel=A, iterations=20, repeats=1)
    assert all(each.snr > found.degraded_scores.snr for each in found.scores.values())
