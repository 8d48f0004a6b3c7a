from importlib.resources import files

import numpy as np
import pytest
import skimage.data
import torch
from safetensors.torch import save_file
from scipy.optimize import minimize

import deblur
from deblur.feasibility.metrics import psnr
from deblur.files.weights import save_prior
from deblur.formation.deconvolution import Deconvolution
from deblur.priors import learned
from deblur.priors.total_variation import TotalVariation

KERNEL = "motion:length=9,angle=30"


def degraded(sharp, noise):
    return deblur.Blur(KERNEL, sharp.shape[-2:])(sharp) + noise * torch.randn_like(sharp)


def test_total_variation_reaches_the_minimum_that_scipy_finds():
    blur = deblur.Blur(torch.rand(2, 3).double() / 3, (6, 5))
    image, weight = torch.rand(1, 1, 6, 5).double(), 200 * 0.01**2

    def objective(values):
        x = torch.as_tensor(values).reshape(6, 5).clone().requires_grad_()
        down, along = x.diff(dim=0, append=x[-1:]), x.diff(dim=1, append=x[:, -1:])
        magnitude = (down**2 + along**2 + 1e-12).sqrt()
        value = (blur(x) - image).square().sum() / 2 + weight * magnitude.sum()
        return value.item(), torch.autograd.grad(value, x)[0].flatten().numpy()

    best = minimize(objective, image.flatten().numpy(), jac=True, method="BFGS").fun
    problem = Deconvolution.of(image, blur.kernel, 0.01, circular=True)
    ours = deblur.solve(
        problem, TotalVariation(weight=200, rounding=0), start=image, max_iterations=500
    ).x
    assert objective(ours)[0] == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("noise", [0.002, 0.08])
@pytest.mark.parametrize(
    "picture",
    [
        lambda: skimage.data.astronaut()[60:156, 160:256],
        lambda: skimage.data.text()[:96, 100:196],
        lambda: skimage.data.immunohistochemistry()[:96, :96],
        lambda: skimage.data.hubble_deep_field()[300:396, 400:496],
    ],
    ids=["photograph", "text", "micrograph", "stars"],
)
def test_the_learned_prior_beats_total_variation_on_unseen_pictures(picture, noise):
    sharp = torch.from_numpy(np.atleast_3d(picture())).permute(2, 0, 1) / 255
    blurred = degraded(sharp, noise)
    ours, tv = (
        psnr(deblur.restore(blurred, KERNEL, prior=prior, boundary="circular").image, sharp)
        for prior in ("learned", "tv")
    )
    assert ours > tv


def test_reduced_precision_changes_little(face, monkeypatch):
    face = face[:, 24:72, 28:76]
    blurred, results = degraded(face, 0.003), []
    for fast in (True, False):
        monkeypatch.setattr(
            "deblur.ground.devices.has_fast_bfloat16", lambda device, fast=fast: fast
        )
        results.append(psnr(deblur.restore(blurred, KERNEL, boundary="circular").image, face))
    assert 0 < abs(results[0] - results[1]) < 0.05


def test_any_denoiser_can_be_the_prior(face):
    levels = []

    def denoise(image, level):
        levels.append(level)
        return deblur.Blur(f"gaussian:sigma={0.4 + 4 * level}", image.shape[-2:])(image)

    blurred = degraded(face, 0.005)
    result = deblur.restore(blurred, KERNEL, prior=denoise, boundary="circular")
    assert psnr(result.image, face) > psnr(blurred, face) + 3
    assert levels == sorted(levels, reverse=True)
    with pytest.raises(deblur.InputError, match="shape"):
        deblur.restore(blurred, KERNEL, prior=lambda image, level: image[0])


def test_weights_are_small_and_survive_saving(face, tmp_path):
    assert len(files("deblur").joinpath("weights/prior.safetensors").read_bytes()) < 4e6
    save_prior(tmp_path / "mine", learned.LearnedPrior().network)
    blurred = degraded(face[:, :32, :32], 0.01)
    results = [
        deblur.restore(blurred, KERNEL, prior=p).image
        for p in (deblur.load_prior(tmp_path / "mine"), "learned")
    ]
    assert torch.equal(*results)


def test_weights_of_another_format_are_refused(tmp_path):
    weights = learned.LearnedPrior().network.state_dict()
    weights = {name: value.contiguous() for name, value in weights.items()}
    save_file(weights, tmp_path / "other", {"deblur-prior-format": "0"})
    with pytest.raises(deblur.InputError, match="this version"):
        deblur.load_prior(tmp_path / "other")


@pytest.mark.parametrize("save", [torch.save, save_file])
def test_pickles_and_foreign_weights_are_refused(save, tmp_path):
    save({"weight": torch.ones(1)}, tmp_path / "other")
    with pytest.raises(deblur.InputError, match="weights"):
        deblur.load_prior(tmp_path / "other")
