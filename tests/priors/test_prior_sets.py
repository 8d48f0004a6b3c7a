import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import deblur
from deblur.priors.joined import SETS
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


def test_the_denoisers_set_is_nearer_to_a_picture_than_its_noisy_copy(face):
    noisy = face + 0.05 * torch.randn_like(face)
    assert (deblur.Denoised(0.05).project(noisy) - face).norm() < 0.5 * (noisy - face).norm()


@pytest.mark.parametrize("prior", SETS)
def test_every_solver_runs_with_every_set(face, prior):
    names = [f"{name}+{prior}" for name in deblur.SOLVERS]
    result = deblur.compare(face[1, 20:68, 20:68], names, iterations=3)
    assert all(each.iterations == 3 for each in result.solutions.values())
    assert np.median([each.snr for each in result.scores.values()]) > result.degraded_scores.snr


@pytest.mark.parametrize("boundary", ["circular", "unknown"])
def test_a_prior_as_the_set_beats_the_whole_space(face, boundary):
    names = ["alternated-inertial-cq" + prior for prior in ("", "+tv", "+learned")]
    scores = deblur.compare(face[1], names, boundary=boundary).scores
    assert min(scores[name].snr for name in names[1:]) > scores[names[0]].snr + 0.7


@pytest.mark.parametrize("prior", SETS)
def test_restore_takes_a_solver_with_a_set(face, prior):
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
