import torch
from hypothesis import given
from hypothesis import strategies as st

from deblur.formation.deconvolution import Deconvolution
from deblur.priors.network import STEPS, Network, _from_opponent, _View, to_opponent
from deblur.priors.unet import GRID


@given(st.integers(0, STEPS - 1), st.integers(1, 13), st.integers(1, 13))
def test_a_view_fits_the_grid_and_is_undone_exactly(step, height, width):
    image, view = torch.rand(2, 3, height, width), _View(step, height, width)
    seen = view.of(image)
    assert seen.shape[-2] % GRID == seen.shape[-1] % GRID == 0
    assert torch.equal(view.undo(seen), image)


def test_opponent_colours_keep_noise_white_and_come_back():
    primaries = torch.eye(3).reshape(1, 3, 1, 3)
    rows = to_opponent(primaries)[0, :, 0]
    torch.testing.assert_close(rows @ rows.T, torch.eye(3) / 3)
    torch.testing.assert_close(_from_opponent(to_opponent(primaries)), primaries)


def test_an_untrained_network_only_fits_the_data():
    image = torch.rand(1, 3, 9, 14)
    problem = Deconvolution.of(image, torch.ones(1, 1), 0.01, circular=True)
    *_, scene = Network().unroll(problem, image, "float32")
    torch.testing.assert_close(scene, image)
