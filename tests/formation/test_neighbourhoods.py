import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from deblur.formation.neighbourhoods import box_mean, dilated, local_mean


@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 16))
def test_the_filters_are_scipys(height, width, reach):
    images, side = np.random.default_rng(0).normal(size=(2, height, width)), 2 * reach + 1
    values = torch.from_numpy(images)
    mean, inside = (
        ndimage.uniform_filter(each, side, mode="constant", axes=(1, 2))
        for each in (images, np.ones_like(images))
    )
    np.testing.assert_allclose(box_mean(values, side), mean, atol=1e-12)
    np.testing.assert_allclose(local_mean(values, side), mean / inside, atol=1e-10)
    greatest = ndimage.maximum_filter(images, side, mode="nearest", axes=(1, 2))
    np.testing.assert_array_equal(dilated(values, reach), greatest)


def test_a_faint_mean_is_exact_beside_a_bright_star():
    sky = torch.full((9, 40), 1e-3)
    sky[4, 2] = 1e7
    assert box_mean(sky, 5)[4, 20] == pytest.approx(1e-3, rel=1e-6)
