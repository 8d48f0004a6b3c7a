import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import deblur
from deblur.priors.constrained import SETS, Constrained
from deblur.priors.sets import total_variation


def variation(image):
    down, along = np.diff(image, axis=0, append=image[-1:]), np.diff(image, append=image[:, -1:])
    return np.sqrt(down**2 + along**2 + 1e-14).sum()


def test_the_projection_onto_a_variation_ball_is_scipys():
    image = np.random.default_rng(0).random((4, 5))
    radius = 0.6 * variation(image)
    expected = optimize.minimize(
        lambda x: ((x - image.ravel()) ** 2).sum(),
        image.ravel(),
        constraints={"type": "ineq", "fun": lambda x: radius - variation(x.reshape(4, 5))},
        options={"ftol": 1e-10, "maxiter": 500},
    )
    found = deblur.TotalVariationBall(radius, 1e-3).project(torch.from_numpy(image))
    np.testing.assert_allclose(found.ravel(), expected.x, atol=3e-3)


@given(st.sampled_from([(7, 9), (3, 6, 5), (1, 8)]), st.floats(0, 1.2), st.integers(0, 99))
def test_a_projection_lies_in_the_ball_and_no_other_point_of_it_is_nearer(shape, share, seed):
    image, other = torch.from_numpy(np.random.default_rng(seed).random((2, *shape)))
    ball = deblur.TotalVariationBall(share * total_variation(image))
    found, rival = ball.project(image), ball.project(image.lerp(other, 0.1))
    assert total_variation(found) <= ball.radius + 1e-9
    assert (found - image).norm() <= 1.01 * (rival - image).norm() + 1e-6


@pytest.mark.parametrize("channels", [slice(None), 1], ids=["colour", "grey"])
def test_the_denoiser_does_best_when_told_the_true_level(face, channels):
    sharp = face[channels]
    noisy = sharp + 0.05 * torch.randn_like(sharp)
    low, true, high = (
        (deblur.Denoised(n).project(noisy) - sharp).norm() for n in (0.03, 0.05, 0.1)
    )
    ball = deblur.TotalVariationBall(total_variation(sharp), 0.1)
    assert true < min(low, high, (ball.project(noisy) - sharp).norm())


@pytest.mark.parametrize("prior", SETS)
def test_every_solver_runs_with_every_set(face, prior):
    names = [f"{name}+{prior}" for name in deblur.SOLVERS]
    result = deblur.compare(face[1, 20:68, 20:68], names, iterations=3, repeats=1)
    assert all(each.iterations == 3 for each in result.solutions.values())
    assert np.median([each.snr for each in result.scores.values()]) > result.degraded_scores.snr


@pytest.mark.parametrize(
    ("kernel", "noise", "boundary"),
    [
        ("gaussian:sigma=2,size=9", 0.01, "unknown"),
        ("motion:length=9,angle=30", 0.003, "circular"),
        ("disk:radius=3", 0.04, "circular"),
    ],
)
def test_a_prior_as_the_set_rivals_total_variation(face, kernel, noise, boundary):
    names = ["tv", *("alternated-inertial-cq" + prior for prior in ("", "+tv", "+learned"))]
    settings = {"kernel": kernel, "noise": noise, "boundary": boundary, "repeats": 1}
    scores = deblur.compare(face[1], names, **settings).scores
    tv, plain, with_tv, with_learned = (scores[name].snr for name in names)
    assert with_tv - plain > 0.6 * (tv - plain) > 0
    assert with_learned > tv + 0.3


def test_polyak_steps_settle_in_a_variation_ball(face):
    result = deblur.compare(face[1, 16:80, 20:84], ["lopez", "lopez+tv"])
    assert result.solutions["lopez+tv"].stop_reason == "converged"
    assert result.scores["lopez+tv"].snr > result.scores["lopez"].snr


@pytest.mark.parametrize("prior", SETS)
def test_restore_takes_a_solver_with_a_set(face, prior):
    face = face[:, 20:76, 24:80]
    blurred = deblur.Blur("disk:radius=2", face.shape[1:], "reflect")(face)
    blurred += 0.005 * torch.randn_like(face)
    result = deblur.restore(blurred, "disk:radius=2", solver=f"cq+{prior}").image
    assert (result - face).norm() < 0.8 * (blurred - face).norm()


def test_operator_calls_are_those_of_the_printed_method_in_any_basis(face):
    image, blur = face[1].double(), deblur.Blur("box:size=3", face.shape[1:])
    applied = []
    spy = deblur.Operator(
        lambda x: applied.append(1) or blur(x), lambda y: applied.append(1) or blur.adjoint(y)
    )
    for operator, plausible in ((blur, deblur.WholeSpace()), (spy, deblur.Box(-9, 9))):
        problem = deblur.SplitFeasibility(operator, plausible, deblur.Ball(blur(image), 0.01))
        solution = deblur.solve(problem, "qu-xiu", start=blur(image), max_iterations=5)
        applied.append(-solution.history.calls[-1])
    assert applied[0] == applied[-1] == -(len(applied) - 3)  # One more measures the last distance.


class Polyak(deblur.Solver):
    def iterate(self, problem, x):
        while True:
            residual = problem.residual(x)
            gradient = problem.A.adjoint(residual)
            step_size = residual.square().sum() / gradient.square().sum().clamp_min(1e-30)
            x = problem.C.project(x - step_size * gradient)
            yield x


@pytest.mark.parametrize("prior", SETS)
def test_every_solver_is_given_the_same_problem(face, prior):
    image, seen = face[1, 20:68, 20:68], []

    class Strider(deblur.Solver):
        def __init__(self, step_size):
            self.step_size = step_size

        def iterate(self, problem, x):
            seen.append(problem.gradient(x))
            yield x - self.step_size * seen[-1]

    solvers = {"short": Strider(0.1), "long": Strider(9), "copy": Polyak()}
    methods = {name: Constrained(solver, prior) for name, solver in solvers.items()}
    found = deblur.compare(image, methods | {"lopez": f"lopez+{prior}"}, iterations=3, repeats=1)
    assert torch.equal(*seen)
    assert found.scores["copy"].snr == pytest.approx(found.scores["lopez"].snr, abs=0.02)


@pytest.mark.parametrize("name", ["cq", "lopez", "li-extension"])
def test_long_steps_do_not_outrun_the_denoiser(face, name):
    scores = deblur.compare(face[1, 16:80, 20:84], [name, f"{name}+learned"], repeats=1).scores
    assert scores[f"{name}+learned"].snr > scores[name].snr + 0.5
