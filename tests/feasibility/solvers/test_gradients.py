"""Autograd against finite differences, through whole solves."""

from dataclasses import fields, replace

import pytest
import torch
from torch.autograd import gradcheck

import deblur
from deblur import SOLVERS


def doubles(*shape):
    return torch.rand(shape, dtype=torch.float64)


def checks(function, *inputs):
    return gradcheck(function, [each.clone().requires_grad_() for each in inputs], fast_mode=True)


def solved(problem, solver, start):
    return deblur.solve(problem, solver, start=start, max_iterations=4, differentiable=True).x


@pytest.mark.parametrize("is_free", [True, False], ids=["whole space", "ball"])
@pytest.mark.parametrize("name", SOLVERS)
def test_gradients_reach_the_data_the_start_the_kernel_and_the_sets(name, is_free):
    def function(kernel, observed, start, radius):
        C = deblur.WholeSpace() if is_free else deblur.Ball(0.3 * observed, 8 * radius)
        Q = deblur.Ball(observed, radius)
        return solved(deblur.SplitFeasibility(deblur.Blur(kernel, (4, 5)), C, Q), name, start)

    assert checks(function, doubles(2, 3) / 3, doubles(4, 5), doubles(4, 5), 0.1 + doubles() / 20)


@pytest.mark.parametrize("name", SOLVERS)
def test_gradients_reach_a_solvers_parameters(name):
    usual, start = SOLVERS[name](), doubles(5)
    problem = deblur.SplitFeasibility(
        deblur.Matrix(doubles(3, 5) / 2), deblur.Box(0, 0.9), deblur.Ball(doubles(3) + 0.3, 0.05)
    )
    names = [f.name for f in fields(usual) if f.name in ("step_size", "inertia", "search")]

    def function(*values):
        given = dict(zip(names, values, strict=True))
        if "search" in given:
            given["search"] = replace(usual.search, step_size=given["search"])
        return solved(problem, replace(usual, **given), start)

    values = [torch.tensor(0.27, dtype=torch.float64, requires_grad=True) for _ in names]
    assert checks(function, *values)
    assert all(torch.autograd.grad(function(*values).sum(), values))


SETS = {
    "point": lambda p: deblur.Point(p[:5]),
    "box": lambda p: deblur.Box(p[0] / 4, 0.5 + p[1:] / 4),
    "half-space": lambda p: deblur.HalfSpace(p[:5], p[5] / 9),
    "ball": lambda p: deblur.Ball(p[:5], p[5] / 9),
    "l1": lambda p: deblur.L1Ball(p[0]),
    "level": lambda p: deblur.LevelSet(lambda x: (p[:5] * x**2).sum() - p[5] / 9),
}


@pytest.mark.parametrize("name", SETS)
def test_a_set_is_differentiable_alone(name):
    def function(x, at, parameters):
        made = SETS[name](parameters)
        return made.relax(at).project(x), x if name == "level" else made.project(x)

    assert checks(function, doubles(5), doubles(5), doubles(6))


@pytest.mark.parametrize("function", [deblur.L1Norm(), deblur.L2Norm(), deblur.NegativeLog()])
def test_a_proximal_map_is_differentiable(function):
    assert checks(function.prox, doubles(6) - 0.5, doubles() / 4)


@pytest.mark.parametrize(
    "make",
    [
        lambda w: deblur.Blur(w[:2, :2], (4, 4), "zero"),
        lambda w: w[0, 0] * deblur.Downsample(2) @ deblur.Mask(w),
        lambda w: deblur.Operator(lambda x: w @ x, like=w),
        lambda w: deblur.Matrix(w),
    ],
)
def test_a_step_in_units_of_the_norm_follows_the_operator(make):
    def function(weights):
        A = make(weights)
        problem = deblur.SplitFeasibility(A, deblur.WholeSpace(), deblur.Point(0 * A(start) + 1))
        return solved(problem, "cq", start)

    start = doubles(4, 4)
    assert checks(function, doubles(4, 4))


def test_what_has_no_gradient_says_so():
    for target in (deblur.TotalVariationBall(1), deblur.Denoised(0.05)):
        with pytest.raises(deblur.InputError, match="not differentiable"):
            target.project(torch.rand(1, 16, 16, requires_grad=True))


def test_a_plain_solve_keeps_no_graph_and_gives_the_same_point():
    kernel, observed = torch.nn.Parameter(doubles(3, 3) / 4), doubles(8, 8)
    Q = deblur.Ball(observed, 0.1)
    problem = deblur.SplitFeasibility(deblur.Blur(kernel, (8, 8)), deblur.WholeSpace(), Q)
    plain = deblur.solve(problem, start=observed, max_iterations=4).x
    assert not plain.requires_grad
    torch.testing.assert_close(solved(problem, "alternated-inertial-cq", observed), plain)
