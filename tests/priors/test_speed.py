"""What a large picture gives up for speed, and how often a GPU would have to wait."""

from collections import deque
from dataclasses import replace
from itertools import islice

import pytest
import torch
from torch.nn.functional import avg_pool2d, pixel_shuffle, pixel_unshuffle
from torch.utils._python_dispatch import TorchDispatchMode

import deblur
from deblur.metrics import psnr
from deblur.operators.base import CALLS
from deblur.priors import unet
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import to_opponent
from deblur.priors.quantised import has_fast_integers, quantised_pass
from deblur.priors.total_variation import TotalVariation
from deblur.problems.deconvolution import Deconvolution
from deblur.problems.evidence import Evidence
from deblur.problems.noise import Noise
from deblur.restoration.methods import deconvolve

KERNEL = deblur.load_kernel("motion:length=9,angle=30").float()
needs_integers = pytest.mark.skipif(not has_fast_integers(), reason="no integer convolutions")


@pytest.fixture(scope="module")
def pair(astronaut):
    sharp = astronaut[:, 30:222, 130:322]
    noise = torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
    return sharp, deblur.Blur(KERNEL, (192, 192), "reflect")(sharp) + 0.01 * noise


def last_pass(image, level):
    hints = unet.Hints(7, torch.zeros_like(image), torch.zeros(1, 3, 1, 1), None)
    return LearnedPrior().network.denoiser, image, torch.full((1, 1, 1, 1), level), hints


def test_the_planes_are_those_that_the_weights_were_trained_on():
    _, image, level, hints = last_pass(torch.rand(1, 3, 8, 12), 0.07)
    blocks = pixel_unshuffle(image, 2).unflatten(1, (3, 4))
    mean = avg_pool2d(blocks.mean(2), 3, 1, 1, count_include_pad=False)
    contrast = (blocks - mean[:, :, None]).flatten(1, 2) / (1.5 * 0.07**0.7)
    torch.testing.assert_close(unet.features_of(image, level, hints)[:, :12], contrast)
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


@pytest.mark.parametrize("prior", [TotalVariation, LearnedPrior])
def test_hurry_saves_transforms_and_loses_little_away_from_the_edge(pair, prior):
    (sharp, blurred), inner, found = pair, (..., slice(24, -24), slice(24, -24)), []
    for hurried in (False, True):
        before = CALLS.total
        scene = deconvolve(
            blurred,
            KERNEL,
            Noise.white(0.01),
            prior(),
            circular=False,
            large=hurried,
            hurried=hurried,
        )
        found.append((psnr(scene[inner], sharp[inner]), CALLS.total - before))
    (careful, careful_calls), (quick, quick_calls) = found
    assert quick > careful - 0.1
    assert quick_calls < 0.65 * careful_calls


def test_scattered_holes_are_not_hurried_over_but_one_large_one_is(pair):
    def is_rough(unknown):
        evidence = Evidence.of(pair[1][None], unknown=unknown)
        problem = Deconvolution.of(pair[1][None], KERNEL, 0.01, circular=False, evidence=evidence)
        return replace(problem, hurried=True).is_mostly_known

    assert is_rough(torch.arange(192).expand(192, -1) < 60)
    assert not is_rough(torch.rand(192, 192) < 0.3)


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
def test_a_large_picture_is_denoised_as_it_would_be_in_doubles(astronaut):
    sharp = astronaut.mean(0)[None, None]
    noisy = sharp + 0.02 * torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
    quick, exact = (
        LearnedPrior().denoiser()(noisy.to(dtype), 0.02) for dtype in (torch.float32, torch.float64)
    )
    assert (quick - exact).std() < 0.2 * (exact - noisy).std()
