import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import avg_pool2d, interpolate

import deblur

SHAPE = (4, 6)
WEIGHTS = torch.linspace(-1, 2, 24, dtype=torch.float64).view(SHAPE)
SQUARE = [
    deblur.Blur(WEIGHTS[:2, :3].abs(), SHAPE, "reflect"),
    deblur.Mask(WEIGHTS),
    deblur.Downsample(2).T @ deblur.Downsample(2),
    deblur.Operator(lambda x: x.cumsum(-1), like=WEIGHTS),
]


def matrix_of(function):
    return torch.stack([function(unit.view(SHAPE)).flatten() for unit in torch.eye(24).double()], 1)


@given(st.sampled_from(SQUARE), st.sampled_from(SQUARE), st.floats(0.1, 3))
def test_the_algebra_is_that_of_matrices(A, B, factor):
    a, b = matrix_of(A), matrix_of(B)
    whole, expected = (factor * A @ B.T - B / 2).T + A, (factor * a @ b.T - b / 2).T + a
    torch.testing.assert_close(matrix_of(whole), expected)
    torch.testing.assert_close(matrix_of(whole.adjoint), expected.T)
    torch.testing.assert_close(whole @ WEIGHTS, whole(WEIGHTS))
    assert whole.norm(WEIGHTS) == pytest.approx(
        float(torch.linalg.matrix_norm(expected, 2)), rel=1e-3
    )


def test_downsampling_is_average_pooling():
    x = torch.rand(2, 3, 6, 9)
    torch.testing.assert_close(deblur.Downsample(3)(x), avg_pool2d(x, 3))
    deblur.check_adjoint(np.float64(2) * deblur.Downsample(3), x)
    with pytest.raises(deblur.InputError, match="multiple of 2"):
        deblur.Downsample(2)(x)


@pytest.mark.parametrize("A", [*SQUARE, SQUARE[0] + SQUARE[1], deblur.Matrix(torch.eye(6))])
def test_every_operator_counts_one_call_each_way(A):
    problem = deblur.SplitFeasibility(A, deblur.Box(0, 1), deblur.Point(WEIGHTS + 9))
    solver = deblur.SOLVERS["cq"](step_size=1e-3)
    assert deblur.solve(problem, solver, start=0 * WEIGHTS, max_iterations=3).history.calls == [
        0,
        2,
        4,
        6,
    ]


def test_autograd_gives_no_adjoint_of_what_is_not_linear():
    for function, words in [
        (lambda x: x + 1, "not linear"),
        (torch.Tensor.detach, "cannot follow"),
    ]:
        with pytest.raises(deblur.InputError, match=words):
            deblur.Operator(function, like=WEIGHTS)


def test_a_blur_follows_every_change_of_its_kernel():
    blur = deblur.Blur(torch.ones(1, 1), SHAPE)
    blur(WEIGHTS.float())
    blur.kernel.data.mul_(2)
    blur.kernel.numpy()[:] += 1
    torch.testing.assert_close(blur(WEIGHTS.float()), 3 * WEIGHTS.float())


def test_a_blur_compiles_whole_and_takes_half_floats():
    A, x = deblur.Downsample(2) @ deblur.Blur("box:size=3", SHAPE, "reflect"), WEIGHTS.float()
    torch.testing.assert_close(torch.compile(A, backend="eager", fullgraph=True)(x), A(x))
    with torch.autocast("cpu"):
        torch.testing.assert_close(A(x.bfloat16()), A(x), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    "method", [{}, {"prior": "tv"}, {"solver": "cq+tv"}, {"solver": "cq+learned"}]
)
def test_restore_enlarges_and_fills_holes(face, method):
    sharp = face[:, 16:80, 20:84]
    A = deblur.Downsample(2) @ deblur.Blur("gaussian:sigma=1.3", (64, 64), "reflect")
    small = A(sharp) + 0.004 * torch.randn(3, 32, 32)
    bicubic = interpolate(small[None], scale_factor=2, mode="bicubic")[0]
    found = deblur.restore(small, A, **method)
    assert found.noise == pytest.approx(0.004, rel=0.35)
    assert (found.image - sharp).norm() < 0.8 * (bicubic - sharp).norm()
    holes = deblur.Mask(torch.rand(64, 64) > 0.4)
    assert (deblur.restore(holes(sharp), holes, 0.005, **method).image - sharp).std() < 0.035


def test_restore_keeps_an_arrays_kind_and_refuses_what_an_operator_cannot_use(face):
    small = (face[:, :32, :40].permute(1, 2, 0) * 255).byte().numpy()
    large = deblur.restore(small, deblur.Downsample(2), prior="tv").image
    assert (large.shape, large.dtype) == ((64, 80, 3), np.uint8)
    assert np.abs(large.reshape(32, 2, 40, 2, 3).mean((1, 3)) - small).mean() < 3
    for options in ({"noise": "poisson"}, {"linear": True}, {"force": True}):
        with pytest.raises(deblur.InputError, match="with an operator"):
            deblur.restore(small, deblur.Downsample(2), **options)


def test_a_mask_hides_an_operators_data_as_gaps_do(face):
    small, mask = face[:, :32, :40].clone(), torch.ones(32, 40, dtype=torch.bool)
    mask[10:14, 8:30] = False
    masked, holed = (
        deblur.restore(data, deblur.Downsample(2), 0.01, "tv", mask=valid).image
        for data, valid in ((small.where(mask, 9), mask), (small.where(mask, torch.nan), None))
    )
    torch.testing.assert_close(masked, holed)


def test_compare_takes_an_operator(face):
    A = deblur.Downsample(2) @ deblur.Blur("gaussian:sigma=1", (48, 48))
    found = deblur.compare(
        face[:, :48, :48], ["qu-xiu", "tv", "learned", "cq+tv"], kernel=A, iterations=20
    )
    assert found.degraded.shape == (3, 24, 24)
    assert min(each.snr for each in found.scores.values()) > found.degraded_scores.snr + 1
