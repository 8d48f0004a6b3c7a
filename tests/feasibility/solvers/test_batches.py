from dataclasses import dataclass

import pytest
import torch

import deblur
from deblur import SOLVERS

RADII = torch.tensor([0.05, 0.6, 50.0, 1.2], dtype=torch.float64)


class WithMean(deblur.ConvexSet):
    def project(self, x):
        return x + (0.5 - x.mean())


def assert_alike(problem_of, solver, start, **settings):
    """`problem_of` takes an index into the batch."""
    settings = {"max_iterations": 25, "tolerance": 1e-3, "reference": start.flip(-1)} | settings
    together = deblur.solve(problem_of(slice(None)), solver, start=start, batched=True, **settings)
    for n, found in enumerate(together):
        own = settings | {"reference": settings["reference"][n]}
        alone = deblur.solve(problem_of(n), solver, start=start[n], **own)
        assert (found.iterations, found.stop_reason) == (alone.iterations, alone.stop_reason)
        torch.testing.assert_close(found.x, alone.x)
        for name in ("snr", "step_size"):
            assert getattr(found.history, name) == pytest.approx(getattr(alone.history, name))
        assert found.distance_to_Q == pytest.approx(alone.distance_to_Q, abs=1e-9)
    return together


@pytest.mark.parametrize("C", [deblur.WholeSpace(), deblur.Box(0, 0.9)], ids=["free", "box"])
@pytest.mark.parametrize("name", SOLVERS)
def test_each_sample_gets_what_it_would_get_alone(name, C):
    kernels = torch.rand(4, 3, 3).double() * torch.tensor([0.2, 0.5, 0.2, 0.3])[:, None, None]
    observed = 0.9 * torch.rand(4, 2, 6, 6).double()

    def problem_of(n):
        Q = deblur.Ball(observed[n], RADII[n])
        return deblur.SplitFeasibility(deblur.Blur(kernels[n], (6, 6)), C, Q)

    assert len(set(assert_alike(problem_of, name, observed).iterations)) > 1


@pytest.mark.parametrize(
    ("solver", "make"),
    [
        ("cq", lambda n: deblur.L1Ball(RADII[n])),
        ("cq", lambda n: WithMean()),
        ("cq", lambda n: deblur.TotalVariationBall(RADII[n] + 1)),
        ("qu-xiu", lambda n: deblur.LevelSet(lambda x: x.square().sum() - 2)),
        (
            "li-extension",
            lambda n: [deblur.Box(0, 1), deblur.HalfSpace(torch.ones(4, 4), RADII[n])],
        ),
    ],
)
def test_other_sets_and_operators(solver, make):
    weights, observed = torch.rand(4, 4, 4).double(), torch.rand(4, 2, 2).double()

    def problem_of(n):
        A = deblur.Downsample(2) @ deblur.Mask(weights[n])
        return deblur.SplitFeasibility(A, make(n), deblur.Ball(observed[n], 0.1))

    assert_alike(problem_of, solver, torch.rand(4, 4, 4).double(), max_iterations=6)


def test_each_sample_may_have_its_own_step_and_one_may_diverge():
    problem = deblur.SplitFeasibility(
        deblur.Matrix([[2.0]]), deblur.WholeSpace(), deblur.Point(torch.zeros(1))
    )
    solver = SOLVERS["cq"](step_size=torch.tensor([0.5, 1.5]))
    found = deblur.solve(problem, solver, start=torch.ones(2, 1), max_iterations=1, batched=True)
    assert found.x.flatten().tolist() == pytest.approx([0.5, -0.5])
    with pytest.raises(deblur.InputError, match="batched=True"):
        deblur.solve(problem, solver, start=torch.ones(2, 1))
    problem = deblur.SplitFeasibility(
        problem.A, problem.C, deblur.Point(torch.tensor([[0], [torch.nan]]))
    )
    found = deblur.solve(problem, "lopez", start=torch.ones(2, 1), batched=True)
    assert (found.stop_reason, found.x.tolist()) == (["converged", "diverged"], [[0], [1]])


@dataclass(frozen=True)
class Landweber(deblur.Solver):
    is_normalised: bool

    def iterate(self, problem, x):
        while True:
            slope = problem.gradient(x) / problem.A.norm(x) ** 2
            x = x - (slope / slope.norm() if self.is_normalised else slope)
            yield x


def test_a_users_solver_runs_unless_it_mixes_the_samples():
    kernels, observed = torch.rand(4, 3, 3).double(), torch.rand(4, 4, 4).double()

    def problem_of(n):
        A = deblur.Blur(kernels[n], (4, 4))
        return deblur.SplitFeasibility(A, deblur.WholeSpace(), deblur.Point(observed[n]))

    assert_alike(problem_of, Landweber(False), observed)
    with pytest.raises(deblur.InputError, match="mixes the samples"):
        assert_alike(problem_of, Landweber(True), observed)


@pytest.mark.parametrize("name", SOLVERS)
def test_several_sets_meet_in_their_only_common_point(name):
    """x ≥ 0 and x₁ ≤ 1 and x₁ + x₂ = 3 and x₁ − x₂ = −1."""
    problem = deblur.SplitFeasibility(
        [deblur.Matrix([[0.5, 0.5]]), deblur.Matrix([[0.5, -0.5]])],
        C=[deblur.Box(0, 9), deblur.HalfSpace(torch.tensor([1.0, 0]), 1)],
        Q=[deblur.Point(torch.tensor([1.5])), deblur.Point(torch.tensor([-0.5]))],
    )
    start = torch.tensor([4.0, -1], dtype=torch.float64)
    assert problem.distances(start) == pytest.approx((10**0.5, 3))
    found = deblur.solve(problem, name, start=start, max_iterations=300, tolerance=1e-4)
    assert found.x.tolist() == pytest.approx([1, 2], abs=0.08)
