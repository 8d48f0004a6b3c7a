import numpy as np
import pytest
from scipy import ndimage


@pytest.fixture(scope="session")
def hook():
    """A shake with no symmetry."""
    kernel, turn = np.zeros((15, 15)), np.linspace(0, 1, 200)
    np.add.at(kernel, (np.int_(2 + 10 * turn), np.int_(3 + 9 * np.sin(2.6 * turn**2))), 1 + turn)
    kernel = ndimage.gaussian_filter(kernel, 0.5)
    return kernel / kernel.sum()
