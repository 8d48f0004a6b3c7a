import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import deblur

SIDES = st.tuples(st.integers(1, 12), st.integers(1, 12))


def random_field(shape, seed):
    random = np.random.default_rng(seed)
    return random.uniform(-0.7, 0.7, (2, *shape)) * np.hypot(*shape)


@given(SIDES, st.integers(0, 99))
def test_the_adjoint_is_exact(shape, seed):
    blur = deblur.MotionBlur(random_field(shape, seed))
    assert deblur.check_adjoint(blur, torch.empty(2, *shape).double()) < 1e-12


@given(SIDES, st.integers(0, 99))
def test_it_is_the_mean_of_scipys_warps(shape, seed):
    field, image = random_field(shape, seed), np.random.default_rng(seed).random(shape)
    mirrored = np.pad(image, 20, "symmetric")
    warps = [
        ndimage.map_coordinates(mirrored, 20 + np.indices(shape) + time * field, order=1)
        for time in (-0.4, -0.2, 0, 0.2, 0.4)
    ]
    blurred = deblur.MotionBlur(field, instants=5)(torch.from_numpy(image))
    np.testing.assert_allclose(blurred, np.mean(warps, 0), atol=1e-12)


@pytest.mark.parametrize("axis", [0, 1])
def test_one_motion_everywhere_is_a_convolution_with_a_line(axis):
    field, image = torch.zeros(2, 20, 24), torch.rand(3, 20, 24)
    field[axis] = 9
    expected = ndimage.uniform_filter1d(image.numpy(), 9, axis + 1)
    np.testing.assert_allclose(deblur.MotionBlur(field)(image), expected, atol=1e-5)


def test_its_norm_is_the_largest_singular_value():
    blur = deblur.MotionBlur(random_field((5, 6), 0))
    matrix = blur(torch.eye(30).double().reshape(30, 5, 6)).flatten(1)
    assert blur.norm() == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-6)


def test_both_directions_pass_gradients_to_the_field_and_the_image():
    field = torch.from_numpy(random_field((3, 4), 1)).requires_grad_()

    def both(field, image):
        blur = deblur.MotionBlur(field, instants=4)
        return blur(image), blur.adjoint(image)

    image = torch.rand(3, 4).double().requires_grad_()
    assert torch.autograd.gradcheck(both, (field, image), fast_mode=True)


def test_a_parameter_is_trained():
    assert len(list(deblur.MotionBlur(torch.nn.Parameter(torch.ones(2, 4, 4))).parameters())) == 1


def test_a_half_that_moved_is_restored_better_than_by_one_kernel():
    sharp = torch.from_numpy(skimage.data.camera()[100:148, 200:248] / 255).float()
    field = torch.zeros(2, 48, 48)
    field[1, 24:] = 7
    blur = deblur.MotionBlur(field)
    blurred = blur(sharp) + 0.003 * torch.randn(48, 48)
    ours, uniform = (
        deblur.restore(blurred, each, prior="tv", effort="quick").image
        for each in (blur, deblur.Blur(torch.ones(1, 7) / 7, (48, 48), "reflect"))
    )
    assert (ours - sharp).norm() < min((blurred - sharp).norm(), (uniform - sharp).norm()) / 1.5


def test_the_papers_method_takes_it():
    image = torch.from_numpy(skimage.data.camera()[100:116, 200:216] / 255)
    blur = deblur.MotionBlur(torch.linspace(0, 3, 16).expand(2, 16, 16).double())
    run = deblur.compare(image, "alternated-inertial-cq", kernel=blur, iterations=20, repeats=1)
    assert run.scores["alternated-inertial-cq"].snr > run.degraded_scores.snr


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (torch.zeros(8, 8, 2), "2, height, width"),
        (torch.full((2, 8, 8), torch.nan), "finite"),
        (torch.full((2, 8, 8), 1e9), "diagonal"),
    ],
)
def test_a_bad_field_is_refused(field, cause):
    with pytest.raises(deblur.InputError, match=cause):
        deblur.MotionBlur(field)


def test_an_image_of_another_size_is_refused():
    with pytest.raises(deblur.InputError, match="8"):
        deblur.MotionBlur(torch.zeros(2, 8, 8))(torch.zeros(4, 16))
