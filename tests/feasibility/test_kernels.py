import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal.windows import gaussian

from deblur import InputError
from deblur.feasibility import kernels


def test_gaussian_matches_scipy():
    expected = np.outer(gaussian(9, 2), gaussian(9, 2))
    result = kernels.parse_spec("gaussian:sigma=2,size=9")
    np.testing.assert_allclose(result, expected / expected.sum(), rtol=1e-6)


def test_motion_has_its_length_and_turns_anticlockwise():
    torch.testing.assert_close(kernels.motion(5)[2], torch.full((5,), 0.2))
    torch.testing.assert_close(kernels.motion(5, 90), kernels.motion(5).T)
    rising = kernels.motion(9, 45)
    assert rising[2, 6] > 0 == rising[2, 2]


def test_disk_has_the_area_of_a_circle():
    assert 1 / kernels.disk(10).max() == pytest.approx(np.pi * 100, rel=0.01)


@given(
    st.sampled_from(
        ["gaussian:sigma={}", "motion:length={},angle=17", "disk:radius={}", "box:size={}"]
    ),
    st.one_of(st.floats(), st.integers(-2, 40), st.text(max_size=5)),
)
def test_a_spec_gives_a_kernel_or_a_clear_error(form, value):
    try:
        kernel = kernels.parse_spec(form.format(value))
    except InputError:
        return
    assert kernel.min() >= 0
    assert float(kernel.sum()) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        ("blob:size=3", "disk:radius=4"),
        ("disk:size=3", "disk:radius=NUMBER"),
        ("box:size=1e9", "max_side"),
        (np.zeros((3, 3)), "all zero"),
        ([[1, np.nan]], "NaN"),
        ([[1, -1]], "negative"),
        (np.ones(3), "2-D"),
        ([[1, 2], [3]], "length"),
    ],
)
def test_bad_kernels_are_named(kernel, cause):
    with pytest.raises(InputError, match=cause):
        kernels.normalised(kernel)


def test_scale_does_not_matter_and_small_negative_values_stay():
    values = np.array([[-0.01, 0.51, 0.5]])
    np.testing.assert_allclose(kernels.normalised(values * 1e300), values)
