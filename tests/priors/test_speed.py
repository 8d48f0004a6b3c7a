"""The network in integers, and how often a GPU would have to wait."""

from collections import deque
from itertools import islice

import pytest
import torch
from torch.nn.functional import avg_pool2d, pixel_shuffle, pixel_unshuffle
from torch.utils._python_dispatch import TorchDispatchMode

import deblur
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.priors import unet
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import to_opponent
from deblur.priors.quantised import has_fast_integers, quantised_pass
from deblur.priors.total_variation import TotalVariation

KERNEL = deblur.load_kernel("motion:length=9,angle=30").float()
needs_integers = pytest.mark.skipif(not has_fast_integers(), reason="no integer convolutions")


def last_pass(image, level):
    hints = unet.Hints(7, torch.zeros_like(image), torch.zeros(1, 3, 1, 1), None)
    return LearnedPrior().network.denoiser, image, torch.full((1, 1, 1, 1), level), hints


def test_the_planes_are_those_that_the_weights_were_trained_on():
    _, image, level, hints = last_pass(torch.rand(1, 3, 8, 12), 0.07)
    blocks = pixel_unshuffle(image, 2).unflatten(1, (3, 4))
    mean = avg_pool2d(blocks.mean(2), 3, 1, 1, count_include_pad=False)
    contrast = (blocks - mean[:, :, None]).flatten(1, 2) / (1.5 * 0.07**0.7)
    torch.testing.assert_close(unet.Features.of(image, level, hints).joined()[:, :12], contrast)
    expected = level * pixel_shuffle(contrast, 2)
    torch.testing.assert_close(unet.as_correction(contrast, image, level), expected)


@needs_integers
@pytest.mark.parametrize("channels", [1, 3])
def test_integers_give_nearly_the_same_correction(face, channels):
    noisy = to_opponent((face + 0.03 * torch.randn_like(face))[None, :channels])
    network, *given = last_pass(noisy, 0.03 / channels**0.5)
    exact = network(*given)
    assert (quantised_pass(network, *given) - exact).norm() < 0.15 * exact.norm()


@needs_integers
def test_integers_are_declined_where_they_would_drown_the_noise(face):
    assert quantised_pass(*last_pass(face[None], 0.0003)) is None


def test_holes_are_scattered_if_they_are_many_and_not_if_one_is_large(face):
    def is_scattered(unknown):
        evidence = Evidence.of(face[None], unknown=unknown)
        problem = Deconvolution.of(face[None], KERNEL, 0.01, circular=False, evidence=evidence)
        return problem.has_scattered_holes

    assert not is_scattered(torch.arange(96)[:, None].expand(-1, 104) < 40)
    assert is_scattered(torch.rand(96, 104) < 0.3)


class Waits(TorchDispatchMode):
    """Counts the reads of a tensor's value, each of which waits for a GPU."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        reads = ("_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal")
        self.count += function.overloadpacket.__name__ in reads
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(("prior", "each"), [(TotalVariation, 1), (LearnedPrior, 0)])
def test_a_step_waits_for_the_device_at_most_once(face, prior, each):
    problem = Deconvolution.of(face[None], KERNEL, 0.01, circular=False)
    steps = prior().iterate(problem, problem.observation)
    deque(islice(steps, 4), 0)
    with Waits() as waits:
        deque(islice(steps, 4), 0)
    assert waits.count == 4 * each


@needs_integers
def test_integers_denoise_as_doubles_would(face):
    sharp = face.mean(0)[None, None]
    noisy = sharp + 0.02 * torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
    quick, exact = (
        LearnedPrior(precision="int8").denoiser()(noisy.to(dtype), 0.02)
        for dtype in (torch.float32, torch.float64)
    )
    assert (quick - exact).std() < 0.2 * (exact - noisy).std()


@pytest.mark.skipif(not has_fast_integers(), reason="this processor has no fast integers")
@pytest.mark.parametrize("channels", [1, 3])
def test_the_light_prior_gives_much_the_same_in_bytes(face, channels):
    sharp, kernel = face[None, :channels, :90, :102], deblur.load_kernel("disk:radius=2").float()
    blurred = deblur.Blur(kernel, (90, 102))(sharp) + 0.01 * torch.randn_like(sharp)
    problem = Deconvolution.of(blurred, kernel, 0.01, circular=True)
    exact, rounded = (
        LearnedPrior(is_light=True, precision=each).restored(problem)
        for each in ("float32", "int8")
    )
    assert (exact - sharp).norm() < 0.7 * (blurred - sharp).norm()
    assert 0 < (rounded - exact).norm() < 0.3 * (exact - sharp).norm()
