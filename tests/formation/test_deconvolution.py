import numpy as np
import pytest
import torch
from scipy import ndimage

from deblur.feasibility.operators.fourier import apply_filter, to_spectrum
from deblur.formation.data_fit import DataFit
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.noise import RINGS, Noise

REGULARISER = torch.tensor(0.1).double()


def fitted(problem, guess, steps):
    right_side = REGULARISER * to_spectrum(guess, len(problem.frame))
    return DataFit(problem)(right_side, REGULARISER, steps, guess).flatten()


def matrix_of(function, like):
    return function(torch.eye(like.numel()).double().reshape(-1, *like.shape[1:])).flatten(1).T


def least_squares(matrix, precision, image, guess):
    normal = matrix.T @ precision @ matrix + REGULARISER * torch.eye(guess.numel())
    return torch.linalg.solve(
        normal, matrix.T @ precision @ image.flatten() + REGULARISER * guess.flatten()
    )


def test_fit_solves_the_masked_normal_equations():
    image, kernel = torch.rand(1, 1, 6, 5).double(), torch.rand(3, 2).double() / 3
    unknown = torch.rand_like(image) < 0.2
    evidence = Evidence.of(image, unknown=unknown)
    problem = Deconvolution.of(image, kernel, 0.01, circular=False, evidence=evidence)
    guess = torch.rand_like(problem.observation)
    matrix = matrix_of(lambda scenes: problem.crop(problem.blur(scenes)), guess)
    expected = least_squares(matrix, (~unknown).flatten().double().diag(), image, guess)
    torch.testing.assert_close(fitted(problem, guess, 60), expected)


def test_a_volume_of_photon_counts_is_weighted_by_its_variance():
    counts, kernel = torch.poisson(1 + 60 * torch.rand(1, 1, 4, 6, 5)).double(), torch.rand(3, 3, 3)
    kernel, variance = (kernel / kernel.sum()).double(), counts + 1
    evidence, noise = Evidence(variance.min() / variance), variance.min().sqrt()
    problem = Deconvolution.of(counts, kernel, noise, circular=True, evidence=evidence)

    def by_scipy(volumes):
        return torch.from_numpy(ndimage.convolve(volumes, kernel[None, None], mode="wrap"))

    guess, precision = torch.rand_like(counts), (noise**2 / variance).flatten().diag()
    expected = least_squares(matrix_of(by_scipy, counts), precision, counts, guess)
    torch.testing.assert_close(fitted(problem, guess, 100), expected)


def test_a_volume_has_an_unknown_margin_in_depth_too():
    volume, kernel = torch.rand(1, 1, 4, 6, 5), torch.rand(3, 3, 3)
    problem = Deconvolution.of(volume, kernel, 0.01, circular=False)
    assert torch.equal(problem.crop(problem.observation), volume)
    assert problem.evidence.weight.sum() == volume.numel()
    assert problem.observation.shape[2] >= 4 + 2


def test_luminance_and_colour_are_weighted_by_their_own_spectra():
    image, kernel = torch.rand(1, 3, 6, 5).double(), torch.rand(3, 2).double() / 3
    rings = torch.tensor(RINGS).double()
    deviation = torch.stack((0.01 / (0.5 + rings), 0.03 / (0.3 + rings)))[:, None]
    problem = Deconvolution.of(image, kernel, Noise(deviation, torch.zeros(1)), circular=True)
    luminance, colour = problem.error.spectrum

    def noise_filter(images):
        mean = images.mean(1, keepdim=True)
        return apply_filter(mean, luminance) + apply_filter(images - mean, colour)

    guess, precision = torch.rand_like(image), matrix_of(noise_filter, image).inverse()
    expected = least_squares(matrix_of(problem.blur, image), precision, image, guess)
    torch.testing.assert_close(fitted(problem, guess, 0), expected)
    assert float(colour[..., 0, 0] / luminance[..., 0, 0]) == pytest.approx(
        (3 * 0.51 / 0.31) ** 2, rel=0.01
    )


@pytest.mark.parametrize(("side", "reached"), [("brighter", (2.0, 0.5)), ("darker", (0.5, -1.0))])
def test_a_clipped_pixel_moves_one_way_only(side, reached):
    image = torch.full((1, 1, 8, 8), 0.5)
    clipped = torch.rand_like(image) < 0.2
    evidence = Evidence.of(image, **{side: clipped})
    problem = Deconvolution.of(image, torch.ones(1, 1), 0.01, circular=True, evidence=evidence)
    for wanted, value in zip((2.0, -1.0), reached, strict=True):
        fit = DataFit(problem)
        fit(torch.fft.rfft2(torch.full_like(image, wanted)), torch.ones(()), 3, image)
        np.testing.assert_allclose(fit.blurred, torch.where(clipped, value, image), atol=1e-5)
