import torch

from deblur.formation.noise import Noise


def test_white_noise_has_its_level_as_the_median_over_frequencies():
    levels = torch.tensor([0.01, 0.02, 0.05])
    assert torch.equal(Noise.white(levels).deviation[0].median(1).values, levels)
