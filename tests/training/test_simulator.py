from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import deblur
from deblur.training.simulator.blurs import convolution
from deblur.training.simulator.camera import Camera, Laboratory
from deblur.training.simulator.exposure import expose, in_depth, in_motion
from deblur.training.simulator.kernels import random_kernel
from deblur.training.simulator.sampler import Sampler
from deblur.training.simulator.scene import Scene, Tone


def sampler(count, seed=0):
    return Sampler(np.random.default_rng(seed), count, torch.device("cpu"))


@pytest.mark.parametrize("longest", [9, 41], ids=["fitting", "wrapping"])
def test_each_picture_is_convolved_with_its_own_kernel(pool, longest):
    draw = sampler(2)
    kernels = [random_kernel(draw.random, longest) for _ in range(2)]
    scene = Scene.drawn(draw, pool, 32, 1, tone=Tone.exact(draw, False))
    shots = expose(draw, scene, [convolution(kernels)], 32, Laboratory(torch.zeros(())))
    for blurred, sharp, kernel in zip(shots.blurred, shots.sharp, kernels, strict=True):
        expected = ndimage.convolve(sharp[0].tile(3, 3), kernel)[32:64, 32:64]
        np.testing.assert_allclose(blurred[0], expected, atol=1e-5)


def test_the_stated_motions_explain_the_pictures_better_than_others(pool):
    shots, movements = in_motion(sampler(8), pool, 64, 1, 16)
    torch.testing.assert_close(shots.coverage.sum(1), torch.ones(8, 64, 64))
    motions = torch.cat([each.motion for each in movements], 1)
    motions = motions.gather(1, shots.coverage.argmax(1, keepdim=True))[:, 0]

    def misfit(factor):
        fields = torch.stack(((factor * motions).imag, (factor * motions).real), 1)
        made = [deblur.MotionBlur(f)(x) for f, x in zip(fields, shots.sharp, strict=True)]
        return (torch.stack(made).clamp(0, 1) - shots.blurred).abs().mean()

    assert misfit(1) < min(misfit(0.6), misfit(1.6), misfit(1j))


def test_one_seed_gives_one_batch(pool):
    first, again = (in_depth(sampler(2, 1), pool, 32, 3) for _ in range(2))
    assert first.blurred.equal(again.blurred)


def test_lamps_pass_white_in_the_truth_and_are_clipped_in_the_picture(pool):
    shots = in_depth(sampler(24), pool, 48, 1)
    assert shots.sharp.max() > 2
    assert shots.blurred.max() == 1


def test_a_camera_reports_about_the_noise_that_it_leaves():
    camera = Camera.drawn(draw := sampler(40), 1)
    images = camera.recorded(draw, torch.full((40, 1, 64, 64), 0.5))[:, 0].numpy()
    low = np.abs(np.fft.rfft2(images))[:, 1:5, 1:5] / 64
    ratios = np.sqrt(np.mean(low**2, (1, 2))) / camera.noise.deviation[0, :, 5].numpy()
    assert np.median(ratios) == pytest.approx(1, abs=0.35)


def test_aberration_moves_a_colour_and_keeps_its_light():
    camera, none = Camera.drawn(draw := sampler(1), 3), torch.zeros(1, 3, 1, 1)
    shifts = torch.tensor([1, 0, -2j]).view_as(none)
    quiet = {"sensor": camera.sensor.scaled(0), "coring": none[:, :1], "qualities": [None]}
    camera = replace(camera, shifts=shifts, softness=none, **quiet)
    spot = torch.from_numpy(ndimage.gaussian_filter(np.pad([[10.0]], 16), 1.5)).float()
    red, green, blue = camera.recorded(draw, spot.expand(1, 3, -1, -1))[0]
    expected = spot.roll(1, 1), spot, spot.roll(-2, 0)
    torch.testing.assert_close((red, green, blue), expected, atol=0.6 / 255, rtol=0)
