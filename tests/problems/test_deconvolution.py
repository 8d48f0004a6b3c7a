import torch

from deblur.operators.fourier import apply_filter
from deblur.problems.data_fit import DataFit
from deblur.problems.deconvolution import Deconvolution


def test_fit_solves_the_masked_normal_equations():
    image, kernel = torch.rand(1, 1, 6, 5).double(), torch.rand(3, 2).double() / 3
    problem = Deconvolution.of(image, kernel, 0.01, circular=False)
    guess, stiffness = torch.rand_like(problem.observation), torch.tensor(0.1).double()
    scene = DataFit(problem)(stiffness * torch.fft.rfft2(guess), stiffness, 40)

    identity = torch.eye(guess.numel()).double()
    matrix = problem.crop(apply_filter(identity.reshape(-1, *guess.shape), problem.transfer))
    matrix = matrix.flatten(1).T
    expected = torch.linalg.solve(
        matrix.T @ matrix + 0.1 * identity, matrix.T @ image.flatten() + 0.1 * guess.flatten()
    )
    torch.testing.assert_close(scene.flatten(), expected)


def test_a_clipped_pixel_may_rise_but_not_fall():
    image = torch.full((1, 1, 8, 8), 0.5)
    clipped = torch.rand_like(image) < 0.2
    problem = Deconvolution.of(image, torch.ones(1, 1), 0.01, circular=True, clipped=clipped)
    for wanted, reached in ((2.0, 2.0), (0.0, 0.5)):
        pull = torch.fft.rfft2(torch.full_like(image, wanted))
        fit = DataFit(problem)
        fit(pull, torch.ones(()), 3)
        torch.testing.assert_close(fit.blurred, torch.where(clipped, reached, image))
