"""A complex problem against the real one in twice as many unknowns."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import deblur


def randn(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def parts(x):
    return torch.cat((x.real, x.imag), -1)


@pytest.mark.parametrize("name", deblur.SOLVERS)
def test_every_solver_takes_the_steps_of_the_real_problem(name):
    M, centre, observed, start = randn(3, 5) / 3, randn(5), randn(3), randn(5)
    real = torch.cat((parts(M.conj()), parts(1j * M.conj())))

    def solved(matrix, as_vector):
        sets = deblur.Ball(as_vector(centre), 1.5), deblur.Ball(as_vector(observed), 0.1)
        problem = deblur.SplitFeasibility(deblur.Matrix(matrix), *sets)
        return deblur.solve(problem, name, start=as_vector(start), max_iterations=5).x

    torch.testing.assert_close(parts(solved(M, torch.clone)), solved(real, parts))


OPERATORS = {
    "dense": lambda: deblur.Matrix(randn(3, 6)),
    "real dense": lambda: deblur.Matrix(torch.randn(3, 6)),
    "sparse": lambda: deblur.Matrix(scipy.sparse.csr_array(randn(3, 6).numpy())),
    "real sparse": lambda: deblur.Matrix(torch.randn(3, 6).to_sparse()),
    "coil": lambda: (1 - 2j) * deblur.Downsample(2) @ deblur.Mask(randn(4, 6)),
    "tensor factor": lambda: deblur.Mask(torch.rand(6)) * randn(),
    "blur": lambda: deblur.Blur(torch.rand(2, 3), (4, 6), "reflect"),
    "varying": lambda: deblur.VaryingBlur(
        ["box:size=1", "box:size=3"], [[[1, 0]], [[0, 1]]], (4, 6)
    ),
    "autograd": lambda: deblur.Operator(torch.fft.fft2, like=randn(4, 6)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_adjoint_is_the_conjugate_transpose(name):
    A, x = OPERATORS[name](), randn(4, 6)
    assert deblur.check_adjoint(A, x) < 1e-12
    columns = [A(unit.view(4, 6)).flatten() for unit in torch.eye(24, dtype=x.dtype)]
    assert A.norm(x) == pytest.approx(np.linalg.norm(torch.stack(columns), 2), rel=1e-4)
    assert torch.autograd.gradcheck(A.adjoint, [A(x).requires_grad_()], fast_mode=True)


def test_a_blur_of_a_complex_image_is_scipys():
    kernel, x = np.random.default_rng(0).random((3, 3)), randn(5, 6)
    expected = ndimage.convolve(x.numpy(), kernel, mode="wrap")
    np.testing.assert_allclose(deblur.Blur(kernel, (5, 6))(x), expected)


SETS = {
    "l1": (lambda: deblur.L1Ball(2), lambda x: x.abs().sum() - 2),
    "box": (lambda: deblur.Box(0, None), lambda x: max(-x.real.min(), x.imag.abs().max())),
    "half-space": (
        lambda: deblur.HalfSpace([1j, 1, 0], -1),
        lambda x: (x[:, 0].imag + x[:, 1].real).sum() + 1,
    ),
}


@pytest.mark.parametrize("name", SETS)
@given(seed=st.integers(0, 99))
def test_a_projection_meets_its_variational_inequality(name, seed):
    torch.manual_seed(seed)
    (make, violation), x, other = SETS[name], randn(2, 3), randn(2, 3)
    nearest, rival = make().project(x), make().project(other)
    assert violation(nearest) < 1e-9
    assert parts(x - nearest).flatten() @ parts(rival - nearest).flatten() < 1e-9


def test_the_other_sets_and_functions():
    x, other = randn(4, 4), randn(4, 4)
    by_autograd = deblur.LevelSet(lambda z: z.abs().sum() - 2).relax(x).project(other * 9)
    torch.testing.assert_close(by_autograd, deblur.L1Ball(2).relax(x).project(other * 9))
    torch.testing.assert_close(
        deblur.L1Norm().prox(torch.tensor([3 + 4j]), 2.5)[0], torch.tensor(1.5 + 2j)
    )
    turned, plain = (deblur.TotalVariationBall(5, 1e-3).project(n * x.real) for n in (1j, 1))
    torch.testing.assert_close(turned, 1j * plain, atol=0.01, rtol=0)


@pytest.mark.parametrize("name", ["alternated-inertial-cq", "cq", "li-extension", "mamat"])
def test_gradients_reach_complex_data_through_a_batch(name):
    start, like = torch.rand(2, 4, 4).double(), torch.zeros(4, 4).double()

    def function(coil, observed):
        A = deblur.Operator(lambda x: torch.fft.fft2(coil * x, norm="ortho"), like=like)
        C = [deblur.WholeSpace(), deblur.Box(0, 0.8)]
        problem = deblur.SplitFeasibility(A, C, deblur.Ball(observed, 0.1))
        settings = {"max_iterations": 2, "differentiable": True, "batched": True}
        return deblur.solve(problem, name, start=start, **settings).x

    inputs = [each.requires_grad_() for each in (randn(4, 4), randn(2, 4, 4))]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("name", deblur.SOLVERS)
def test_a_real_start_never_turns_complex_in_silence(name):
    problem = deblur.SplitFeasibility(
        deblur.Matrix(randn(2, 3)), deblur.WholeSpace(), deblur.Point(randn(2))
    )
    with pytest.raises(deblur.InputError, match="start from a complex tensor"):
        deblur.solve(problem, name, start=torch.zeros(3).double())
