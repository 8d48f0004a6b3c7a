import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from deblur import Blur, InputError, check_adjoint

MODES = {"circular": "wrap", "reflect": "reflect", "zero": "constant"}
BOUNDARIES = [*MODES, "valid"]


@st.composite
def blurs(draw):
    shape = draw(st.tuples(st.integers(1, 13), st.integers(1, 13)))
    size = [draw(st.integers(1, side)) for side in shape]
    random = np.random.default_rng(draw(st.integers(0, 99)))
    return random.normal(size=size), random.normal(size=shape)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@given(case=blurs())
def test_matches_scipy(boundary, case):
    kernel, image = case
    if boundary == "valid":
        expected = signal.convolve2d(image, kernel, "valid")
    else:
        expected = ndimage.convolve(image, kernel, mode=MODES[boundary])
    result = Blur(kernel, image.shape, boundary)(torch.from_numpy(image))
    np.testing.assert_allclose(result, expected, atol=1e-12)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@given(case=blurs())
def test_adjoint_matches_autograd(boundary, case):
    kernel, image = case
    blur, x = Blur(kernel, image.shape, boundary), torch.from_numpy(image).requires_grad_()
    y = torch.randn_like(blur(x))
    torch.testing.assert_close(blur.adjoint(y), torch.autograd.grad(blur(x), x, y)[0])
    assert check_adjoint(blur, x) < 1e-12


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_norm_is_the_largest_singular_value(boundary):
    blur = Blur(torch.rand(4, 3, dtype=torch.float64), (9, 7), boundary)
    matrix = blur(torch.eye(63, dtype=torch.float64).reshape(63, 9, 7)).flatten(1)
    assert blur.norm() == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-6)


def test_a_point_of_light_becomes_the_kernel():
    kernel, image = torch.rand(4, 3), torch.zeros(9, 9)
    image[4, 4] = 1
    torch.testing.assert_close(Blur(kernel, (9, 9))(image)[2:6, 3:6], kernel)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_batches_equal_single_images(boundary):
    blur, images = Blur(torch.rand(2, 5), (7, 9), boundary), torch.rand(2, 4, 3, 7, 9)
    torch.testing.assert_close(blur(images)[1, 2, 0], blur(images[1, 2, 0]))


def test_follows_to_and_a_changed_kernel():
    blur, image = Blur(torch.rand(3, 3), (8, 8)), torch.rand(8, 8)
    before = blur(image)
    blur.load_state_dict({"kernel": 2 * blur.kernel})
    torch.testing.assert_close(blur(image), 2 * before)
    assert blur.to(torch.float64).kernel.dtype == torch.float64
    assert blur.to("meta")(image.to("meta")).is_meta


def test_gradients_reach_a_learnable_kernel():
    kernel, image = torch.nn.Parameter(torch.rand(2, 3)), torch.rand(5, 7)
    blur = Blur(kernel, (5, 7))
    blur(image).sum().backward()
    assert list(blur.parameters()) == [kernel]
    torch.testing.assert_close(kernel.grad, image.sum().expand(2, 3))


def test_gradients_pass_after_inference():
    blur, image = Blur("box:size=3", (5, 7)), torch.rand(5, 7, requires_grad=True)
    with torch.inference_mode():
        blur(image)
    blur(image).sum().backward()
    torch.testing.assert_close(image.grad, torch.ones(5, 7))


def test_refuses_what_does_not_fit():
    with pytest.raises(InputError, match="larger than the image"):
        Blur(torch.ones(9, 3), (8, 8))
    with pytest.raises(InputError, match="circular, valid, reflect, zero"):
        Blur(torch.ones(3, 3), (8, 8), "wrap")
    with pytest.raises(InputError, match="shape"):
        Blur(torch.ones(3, 3), (8, 8))(torch.ones(8, 9))


def test_the_norm_is_found_once_for_a_kernel():
    blur, applied = Blur(torch.rand(3, 3), (8, 8), "reflect"), []
    blur.register_forward_hook(lambda *_: applied.append(1))
    first, count = blur.norm(), len(applied)
    assert (blur.norm(), len(applied)) == (first, count)
    blur.kernel.data.mul_(2)
    assert blur.norm() == pytest.approx(2 * first)
