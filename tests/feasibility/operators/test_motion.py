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


def mean_of_warps(image, field, order):
    mirrored = np.pad(image, 20, "symmetric")
    places = (20 + np.indices(image.shape) + t * field for t in np.arange(-0.499, 0.5, 0.002))
    return np.mean([ndimage.map_coordinates(mirrored, each, order=order) for each in places], 0)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("is_trained", [False, True])
def test_along_an_axis_it_is_the_integral_of_scipys_warps(axis, is_trained):
    field, image = random_field((9, 11), 2), np.random.default_rng(0).random((9, 11))
    field[axis] = 0
    blurred = deblur.MotionBlur(field)(torch.tensor(image, requires_grad=is_trained))
    np.testing.assert_allclose(blurred.detach(), mean_of_warps(image, field, 0), atol=3e-3)


def test_at_any_angle_it_is_near_the_integral_of_scipys_warps():
    image = ndimage.gaussian_filter(skimage.data.camera()[100:132, 200:232] / 255, 1)
    field = random_field(image.shape, 3) / 2
    expected = mean_of_warps(image, field, 1)
    error = deblur.MotionBlur(field)(torch.from_numpy(image)).numpy() - expected
    assert np.linalg.norm(error) < 0.02 * np.linalg.norm(image - expected)


def test_a_field_that_is_changed_in_place_is_followed():
    blur, image = deblur.MotionBlur(torch.full((2, 8, 8), 3.0)), torch.rand(8, 8)
    assert not blur(image).allclose(image)
    blur.field.zero_()
    assert blur(image).equal(image)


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
        blur = deblur.MotionBlur(field)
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
    blur = deblur.MotionBlur(torch.linspace(0, 6, 16).expand(2, 16, 16).double())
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
