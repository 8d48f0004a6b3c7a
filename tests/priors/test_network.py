import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from deblur.formation.deconvolution import Deconvolution
from deblur.priors.network import STEPS, Network, denoised, to_opponent
from deblur.priors.unet import GRID


class Echo(torch.nn.Module):
    """A denoiser whose correction is what it sees, so that a pass doubles the image."""

    def forward(self, image, level, hints):
        assert image.shape[-2] % GRID == image.shape[-1] % GRID == 0
        return image


@pytest.fixture(scope="module")
def echo():
    network = Network()
    network.denoiser = Echo()
    return network


@given(st.integers(1, 13), st.integers(1, 13))
def test_every_view_fits_the_grid_and_is_undone_exactly(echo, height, width):
    image = torch.rand(2, 1, height, width)
    for pose in range(2 * STEPS):
        assert torch.equal(denoised(echo, image, 0.1, pose, "float32"), 2 * image)


def test_opponent_colours_keep_noise_white_and_come_back(echo):
    primaries = torch.eye(3).reshape(1, 3, 1, 3)
    rows = to_opponent(primaries)[0, :, 0]
    torch.testing.assert_close(rows @ rows.T, torch.eye(3) / 3)
    torch.testing.assert_close(denoised(echo, primaries, 0.1, 0, "float32"), 2 * primaries)


def test_an_untrained_network_only_fits_the_data():
    image = torch.rand(1, 3, 9, 14)
    problem = Deconvolution.of(image, torch.ones(1, 1), 0.01, circular=True)
    *_, scene = Network().unroll(problem, image, "float32")
    torch.testing.assert_close(scene, image)
