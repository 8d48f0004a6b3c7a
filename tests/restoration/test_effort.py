"""Pictures that are large enough for the shortcuts, restored as a user would, border included."""

import warnings
from functools import cache

import numpy as np
import pytest
import skimage.data
from PIL import Image
from scipy import ndimage
from torch.utils._python_dispatch import TorchDispatchMode

import deblur
from deblur.feasibility.operators.base import CALLS
from deblur.priors.learned import LearnedPrior
from deblur.priors.method import Conditions
from deblur.priors.quantised import has_fast_integers
from deblur.priors.registry import with_set

KERNEL = deblur.load_kernel("motion:length=11,angle=30").numpy()
BORDER = 16


@cache
def scene():
    """0.42 megapixels of a workshop, tissue and text, each of which reaches the frame."""
    sharp = np.tile(skimage.data.immunohistochemistry(), (2, 2, 1))[:640, :680]
    sharp[:330] = skimage.data.stereo_motorcycle()[0][100:430, 30:710]
    sharp[-191:, :384] = skimage.data.page()[..., None]
    return sharp / 255


def photographed(sharp):
    """The frame is cut from a wider scene, as a camera's is."""
    blurred = ndimage.convolve(sharp, KERNEL.reshape(*KERNEL.shape, *[1] * (sharp.ndim - 2)))
    noisy = blurred + np.random.default_rng(0).normal(0, 0.01, sharp.shape)
    return (255 * noisy[8:-8, 8:-8].clip(0, 1)).round().astype(np.uint8), sharp[8:-8, 8:-8]


def psnr(image, sharp):
    """Of the whole picture, and of its border alone."""
    squares, border = (image / 255 - sharp) ** 2, np.ones(sharp.shape, bool)
    border[BORDER:-BORDER, BORDER:-BORDER] = False
    return -10 * np.log10([squares.mean(), squares[border].mean()])


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_each_effort_does_less_and_loses_little_even_at_the_border(prior):
    blurred, sharp = photographed(scene().mean(2))
    scores, calls = {}, {}
    for effort in ("quick", "normal", "best"):
        before = CALLS.total
        result = deblur.restore(blurred, KERNEL, prior=prior, effort=effort, linear=False)
        scores[effort] = psnr(result.image, sharp)
        calls[effort] = CALLS.total - before
    assert calls["quick"] < calls["normal"] < calls["best"]
    assert (scores["best"] > psnr(blurred, sharp) + 4).all()
    assert (scores["normal"] > scores["best"] - (0.2, 0.7)).all()
    assert (scores["quick"] > scores["normal"] - (1, 1.5)).all()


def fitted(method, **conditions):
    """A method as a picture of another size would get it, which no later fitting changes."""

    class Fixed(type(method)):
        def fitted_to(self, _):
            return self

    return Fixed(**vars(method.fitted_to(Conditions(is_well_conditioned=True, **conditions))))


def test_the_shortcuts_of_very_large_pictures_lose_little():
    blurred, sharp = photographed(scene()[:330, :400].mean(2))
    usual, normal, quick = (
        psnr(deblur.restore(blurred, KERNEL, prior=prior).image, sharp)[0]
        for prior in (
            fitted(LearnedPrior(), pixels=10**6),
            fitted(LearnedPrior(), pixels=10**7),
            fitted(LearnedPrior(), pixels=10**7, effort="quick"),
        )
    )
    assert usual - 2 < quick < normal != usual
    assert normal > usual - 0.2


def test_the_command_restores_a_large_colour_photograph_in_tiles(cli):
    blurred, sharp = photographed(scene())
    Image.fromarray(blurred).save("large.png")
    ran = cli("restore", "large.png", "--kernel", "motion:length=11,angle=30", "--tile", 400)
    assert (ran.status, ran.err) == (0, "")
    assert (
        psnr(np.array(Image.open("large-restored.png")), sharp) > psnr(blurred, sharp) + 5
    ).all()


class Operators(TorchDispatchMode):
    """Notes the namespace of each operator, and the types that convolutions get."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.seen |= {function.namespace, str(args[0].dtype) if "conv" in str(function) else ""}
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("method", [LearnedPrior(), with_set("cq+learned")], ids=["alone", "set"])
def test_best_uses_public_operators_in_full_precision(method):
    blurred, seen = photographed(scene()[:56, :56, 0])[0], {}
    for effort in ("normal", "best"):
        solver = fitted(method, pixels=10**6, effort=effort)
        with Operators() as operators:
            deblur.restore(blurred, KERNEL, 0.02, effort=effort, solver=solver)
        seen[effort] = operators.seen
    assert seen["best"] - {"prim", ""} == {"aten", "torch.float32"}
    assert ("onednn" in seen["normal"]) == has_fast_integers()


def test_quick_counts_say_how_few_iterations_they_got(cli):
    stars = np.zeros((48, 48))
    stars[20, 20] = 50_000
    psf = deblur.load_kernel("moffat:fwhm=4").numpy()
    np.save("stars.npy", np.random.default_rng(0).poisson(ndimage.convolve(stars, psf) + 50))
    command = "restore", "stars.npy", "--kernel", "moffat:fwhm=4", "--prior", "positive"
    normal, quick = (
        int(
            cli(*command, "--overwrite", "--effort", effort).out.split(" iterations")[0].split()[-1]
        )
        for effort in ("normal", "quick")
    )
    assert 5 <= quick <= normal / 3


@pytest.mark.parametrize(("effort", "is_narrowed"), [("quick", False), ("normal", True)])
def test_only_quick_work_that_is_told_the_noise_takes_a_kernel_on_trust(effort, is_narrowed):
    sharp = scene()[:128, :128, 0]
    blurred = ndimage.convolve(sharp, deblur.load_kernel("disk:radius=2").numpy(), mode="wrap")
    blurred += np.random.default_rng(0).normal(0, 0.005, sharp.shape)
    with warnings.catch_warnings(action="ignore"):
        result = deblur.restore(blurred, "disk:radius=5", 0.005, "tv", "circular", effort=effort)
    assert (result.kernel_scale < 1) == is_narrowed
