import pytest
import skimage.data

from deblur.training.pool import build_pool


@pytest.fixture(scope="session")
def pool():
    return build_pool([skimage.data.astronaut()[:300, 100:400]], 0, 1)
