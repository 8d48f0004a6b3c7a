import pytest
import torch

from deblur.restoration.hues import without_false_hues

RED, BROWN, GREEN = (
    torch.tensor(x).view(3, 1, 1) for x in ([0.9, 0.2, 0.1], [0.4, 0.25, 0.15], [0.1, 0.25, 0.15])
)


@pytest.fixture
def pictures():
    """A smeared edge between red and brown, and a sharp one with a green band beside it."""
    observed = RED.lerp(BROWN, ((torch.arange(96) - 32) / 24).clamp(0, 1)).expand(3, 40, 96)
    restored = torch.cat(
        (RED.expand(3, 40, 44), GREEN.expand(3, 40, 10), BROWN.expand(3, 40, 42)), 2
    )
    return observed, restored


def test_a_rim_that_leaves_a_residual_takes_the_colour_of_its_ground(pictures):
    mended = without_false_hues(*pictures, torch.full((3, 40, 96), -0.03), 24)
    torch.testing.assert_close(mended[:, :, 44:], BROWN.expand(3, 40, 52))
    torch.testing.assert_close(mended[:, :, :44], RED.expand(3, 40, 44))


def test_a_colour_that_explains_the_picture_is_kept(pictures):
    assert without_false_hues(*pictures, 0.01 * torch.randn(3, 40, 96), 24).equal(pictures[1])
