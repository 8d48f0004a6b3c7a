import numpy as np
import pytest
import torch
from scipy import ndimage

import deblur
from deblur.feasibility.kernels import centred


def recorded(scene, widths):
    return np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, widths) + 10.0)


def test_a_cell_beside_a_bead_is_no_part_of_the_psf():
    planes, rows, columns = np.indices((24, 64, 64)) - np.reshape((6, 50, 32), (3, 1, 1, 1))
    scene = 50.0 * (2 * planes**2 + rows**2 + columns**2 < 49)
    scene[[8, 12, 15, 11], [12, 14, 48, 30], [12, 46, 12, 28]] = 5e4, 2e4, 5e3, 1e5
    counts = recorded(scene, (2, 1.5, 1.5)).astype("f4")
    with pytest.warns(UserWarning, match="blurred again"):  # One iteration is too few.
        found = deblur.restore(counts, "stars", "poisson", gain=1, iterations=1)
    assert centred(torch.from_numpy(found.kernel), 15, 13, 13).sum() > 0.99


def test_the_planes_of_a_stack_share_the_gain_that_an_empty_one_cannot_show():
    scene = np.zeros((3, 128, 128))
    scene[1, 30:100, 30:100] = np.linspace(50, 900, 70)
    samples = (100 + 2 * recorded(scene, (0, 1.5, 1.5))).astype("f4")
    options = {"voxel_size": (300, 100, 100), "channel_axis": None, "iterations": 1}
    with pytest.warns(UserWarning, match="blurred again"):  # One iteration is too few.
        found = deblur.restore(samples, np.ones((3, 3)), "poisson", **options)
    np.testing.assert_allclose(found.gain, 2, 0.1)
