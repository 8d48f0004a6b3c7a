import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import deblur

BOUNDARIES = st.sampled_from(["circular", "valid", "reflect", "zero"])


def field(boundary="reflect", seed=0):
    random = np.random.default_rng(seed)
    parts = [random.random(random.integers(1, 6, 2)) for _ in range(3)]
    return deblur.VaryingBlur(parts, random.random((3, 2, 4)), (11, 14), boundary), parts


@given(BOUNDARIES, st.integers(0, 99))
def test_the_adjoint_is_exact(boundary, seed):
    assert deblur.check_adjoint(field(boundary, seed)[0], torch.empty(2, 11, 14).double()) < 1e-12


@given(BOUNDARIES, st.tuples(*[st.integers(1, 5)] * 3))
def test_the_adjoint_is_exact_for_volumes(boundary, sides):
    blur = deblur.Blur(torch.rand(sides).double(), (6, 7, 9), boundary)
    assert deblur.check_adjoint(blur, torch.empty(2, 6, 7, 9).double()) < 1e-12


def test_a_volume_is_blurred_as_scipy_does():
    kernel, volume = torch.rand(3, 4, 5).double(), torch.rand(6, 7, 9).double()
    blurred = deblur.Blur(kernel, volume.shape, "reflect")(volume)
    np.testing.assert_allclose(blurred, ndimage.convolve(volume, kernel))


def test_it_mixes_scipys_convolutions_by_stretched_weights():
    (blur, parts), image = field(), torch.rand(11, 14).double()
    maps = ndimage.zoom(blur.weights, (1, 5.5, 3.5), order=1, mode="nearest", grid_mode=True)
    expected = sum(w * ndimage.convolve(image, k) for w, k in zip(maps, parts, strict=True))
    np.testing.assert_allclose(blur(image), expected)


@pytest.mark.parametrize("method", [{"prior": "tv"}, {}, {"solver": "cq"}])
def test_restoring_with_it_beats_either_of_its_kernels(astronaut, method):
    specs, sharp = ["motion:length=9", "motion:length=9,angle=90"], astronaut[1, 60:140, 150:310]
    blur = deblur.VaryingBlur(specs, [[[1, 1, 1, 0, 0, 0]], [[0, 0, 0, 1, 1, 1]]], sharp.shape)
    image = blur(sharp) + 0.003 * torch.randn_like(sharp)
    result = deblur.restore(image, blur, 0.005, **method)
    assert (result.image - sharp).norm() < 0.75 * (image - sharp).norm()
    assert result.kernel.ndim == 2


def test_a_solver_takes_it_as_its_operator(astronaut):
    sharp = astronaut[1, 60:100, 200:240]
    blur = deblur.VaryingBlur(["box:size=1", "disk:radius=2"], [[[1, 0]], [[0, 1]]], sharp.shape)
    problem = deblur.SplitFeasibility(blur, deblur.Box(0, 1), deblur.Ball(blur(sharp), 0.02))
    found = deblur.solve(problem, "cq", start=blur(sharp), max_iterations=60).x
    assert (found - sharp).norm() < 0.6 * (blur(sharp) - sharp).norm()


@pytest.mark.parametrize("weights", [[[[1]]], [[[1]], [[-1]]], [[[1, 0]], [[1, 0]]]])
def test_weights_that_make_no_mixture_are_refused(weights):
    with pytest.raises(deblur.InputError, match="weights"):
        deblur.VaryingBlur(["box:size=1", "box:size=3"], weights, (8, 8))


def test_unlike_kernels_that_blend_across_the_frame_are_restored(face):
    blur = deblur.VaryingBlur(["disk:radius=1", "disk:radius=3"], [[[1, 0]], [[0, 1]]], (96, 104))
    face = face[1]
    blurred = blur(face) + 0.003 * torch.randn_like(face)
    restored = deblur.restore(blurred, blur, prior="tv").image
    assert (restored - face).norm() < 0.7 * (blurred - face).norm()


def test_a_grid_of_many_unlike_kernels_is_restored():
    scene = torch.from_numpy(skimage.data.camera()[60:284, 150:374]) / 255
    places = [complex(x + 0.5, y + 0.5) for y in range(7) for x in range(7)]
    arcs = [f"motion:length={2.5 * abs(z):.1f},angle={90 - np.angle(z, True):.0f}" for z in places]
    blur = deblur.VaryingBlur(arcs, np.eye(49).reshape(49, 7, 7), scene.shape)
    blurred = blur(scene) + 0.008 * torch.randn_like(scene)
    restored = deblur.restore(blurred, blur, prior="tv").image
    assert (restored - scene).norm() < 0.8 * (blurred - scene).norm()
