import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import deblur
from deblur.vectors import dot

points = st.lists(st.floats(-9, 9, width=16), min_size=4, max_size=4).map(
    lambda values: torch.tensor(values, dtype=torch.float64)
)
CENTRE = torch.tensor([1.0, -2, 0, 3], dtype=torch.float64)
SETS = {
    "whole": (deblur.WholeSpace(), lambda x: 0),
    "point": (deblur.Point(CENTRE), lambda x: (x - CENTRE).norm()),
    "box": (deblur.Box(-1, CENTRE.abs()), lambda x: max((x - CENTRE.abs()).max(), -1 - x.min())),
    "ball": (deblur.Ball(CENTRE, 2), lambda x: (x - CENTRE).norm() - 2),
    "half-space": (deblur.HalfSpace(CENTRE, 1), lambda x: x @ CENTRE - 1),
    "l1": (deblur.L1Ball(3), lambda x: x.abs().sum() - 3),
}


@pytest.mark.parametrize("name", SETS)
@given(x=points, other=points)
def test_projection_meets_its_variational_inequality(name, x, other):
    region, violation = SETS[name]
    nearest = region.project(x)
    assert violation(nearest) < 1e-9
    assert dot(x - nearest, region.project(other) - nearest) < 1e-9


@pytest.mark.parametrize("name", SETS)
@given(at=points, other=points)
def test_a_relaxation_holds_the_set_and_excludes_an_outside_point(name, at, other):
    region, violation = SETS[name]
    relaxed = region.relax(at)
    assert relaxed.distance(region.project(other)) < 1e-9
    assert violation(at) < 1e-6 or relaxed.distance(at) > 0


@given(at=points, x=points)
def test_autograd_cuts_the_same_half_space_as_the_formula(at, x):
    expected = deblur.L1Ball(3).relax(at).project(x)
    for subgradient in (None, torch.sign):
        level_set = deblur.LevelSet(lambda v: v.abs().sum() - 3, subgradient)
        torch.testing.assert_close(level_set.relax(at).project(x), expected)


def test_a_zero_subgradient_divides_nothing():
    empty, origin = deblur.LevelSet(lambda x: x @ x + 1), torch.zeros(2)
    assert torch.equal(empty.relax(origin).project(origin), origin)
    assert empty.distance(origin) == np.inf


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (deblur.L1Norm(), lambda u: np.abs(u).sum()),
        (deblur.L2Norm(), np.linalg.norm),
        (deblur.NegativeLog(), lambda u: -np.log(u).sum() if u.min() > 0 else np.inf),
    ],
)
def test_proximal_maps_minimise_their_objective(function, value):
    x = np.array([2.0, -0.3])
    options = {"xatol": 1e-8, "fatol": 1e-12}
    best = minimize(
        lambda u: 0.7 * value(u) + np.sum((u - x) ** 2) / 2,
        [1, 1],
        method="Nelder-Mead",
        options=options,
    )
    np.testing.assert_allclose(function.prox(torch.tensor(x), 0.7), best.x, atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: deblur.Box(1, 0),
        lambda: deblur.Ball(CENTRE, -1),
        lambda: deblur.L1Ball(np.nan),
        lambda: deblur.HalfSpace(torch.zeros(2), -1),
    ],
)
def test_empty_sets_are_refused(build):
    with pytest.raises(deblur.InputError):
        build()


@pytest.mark.parametrize(
    "build", [deblur.Point, lambda v: deblur.Ball(v, 1), lambda v: deblur.Box(v, 2)]
)
def test_a_set_broadcasts_to_a_point_but_never_enlarges_it(build):
    column = build(torch.ones(3, 1))
    assert column.project(torch.zeros(3, 2)).shape == (3, 2)
    with pytest.raises(deblur.InputError, match=r"\(3, 1\).*\(3,\)"):
        column.relax(torch.zeros(3)).project(torch.zeros(3))
