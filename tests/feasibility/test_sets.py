import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import deblur
from deblur.feasibility.vectors import dot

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


def test_sets_take_arrays_lists_and_open_bounds():
    x, zero = torch.tensor([-3.0, 4.0]), np.zeros(2)[::-1]
    for region, expected in [
        (deblur.Box(0, None), [0, 4]),
        (deblur.Box(None, np.array([np.inf, 1])), [-3, 1]),
        (deblur.Box([-1, -np.inf], np.inf), [-1, 4]),
        (deblur.Point(np.array([1, 2])), [1, 2]),
        (deblur.Ball(zero, np.float32(2.5)), [-1.5, 2]),
        (deblur.HalfSpace(np.array([0, 1]), np.array(1)), [-3, 1]),
        (deblur.L1Ball(np.int64(1)), [0, 1]),
        (deblur.LevelSet(lambda v: float(v[1]) - 1, lambda v: np.array([0, 1])).relax(x), [-3, 1]),
    ]:
        torch.testing.assert_close(region.project(x), torch.tensor(expected).float())
    for lower, cause in ("0", "a number"), (np.zeros(3), "shapes"), (np.inf, "empty"):
        with pytest.raises(deblur.InputError, match=cause):
            deblur.Box(lower, np.full(2, np.inf))


def group_norms(x):
    return x.reshape(2, 2).square().sum(1).sqrt().sum()


@given(other=points, at=st.sampled_from([(0, 0, 0, 0), (0, 0, 3, 4)]), radius=st.floats(0.1, 9))
def test_the_cut_at_a_kink_holds_the_set_and_is_as_deep_as_it_may_be(other, at, radius):
    at = torch.tensor(at, dtype=torch.float64)
    cut = deblur.LevelSet(lambda x: group_norms(x) - radius).relax(at)
    assert cut.distance(other * radius / max(radius, group_norms(other))) < 1e-9
    assert cut.level == pytest.approx(float(group_norms(at)) - radius, abs=1e-8)


def test_a_level_function_with_no_subgradient_is_named():
    with pytest.raises(deblur.InputError, match="subgradient"):
        deblur.LevelSet(lambda x: -x.sqrt().sum()).relax(-torch.ones(2))


class Encoded(deblur.ConvexSet):
    def __init__(self, network):
        self.network = network

    def project(self, x):
        return self.network(x)


@pytest.mark.parametrize("make", [Encoded, deblur.LevelSet, lambda n: deblur.Denoised(0.1, n)])
def test_a_network_inside_a_set_is_saved_and_moved_with_its_model(make):
    model, network, radius = (
        torch.nn.Module(),
        torch.nn.Linear(2, 2),
        torch.nn.Parameter(torch.ones(())),
    )
    model.problem = deblur.SplitFeasibility(
        deblur.Downsample(1),
        [deblur.WholeSpace(), make(network)],
        deblur.Ball(torch.ones(2), radius),
    )
    saved = [each.data_ptr() for each in model.eval().state_dict().values()]
    assert sorted(saved) == sorted(each.data_ptr() for each in (*network.parameters(), radius))
    assert {each.dtype for each in (*model.double().buffers(), network.weight)} == {torch.float64}
