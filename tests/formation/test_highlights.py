"""Night scenes that are made with scipy alone: blurred in linear light, clipped, then encoded."""

import io

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage
from skimage.color import rgb2xyz

import deblur
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.highlights import separated
from deblur.formation.tone import SRGB

KERNEL = np.zeros((17, 17))
KERNEL[2:15, 4] = KERNEL[14, 4:14] = 1
KERNEL = ndimage.gaussian_filter(KERNEL, 0.6) / KERNEL.sum()
LAMPS = {(40, 40): 100, (45, 110): 30, (110, 70): 8}
SCENE = (skimage.data.stereo_motorcycle()[0][150:310, 280:440] / 255) ** 2.2


def stored(light):
    light = light.clip(0, 1)
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def photographed(light):
    blurred = ndimage.convolve(light, KERNEL[..., None])
    counts = np.random.default_rng(0).poisson(4000 * blurred) / 4000
    Image.fromarray(np.uint8(255 * stored(counts) + 0.5)).save(
        file := io.BytesIO(), "JPEG", quality=92
    )
    return np.array(Image.open(file))


def night():
    light = 0.2 * SCENE
    for (row, column), power in LAMPS.items():
        light[row - 1 : row + 2, column - 1 : column + 2] = power * np.array([1, 0.7, 0.5])
    return light


def test_the_curve_is_scikit_images():
    values = np.linspace(0, 1, 50)
    luminance = rgb2xyz(np.tile(values[:, None, None], 3))[:, 0, 1]
    np.testing.assert_allclose(SRGB.to_light(torch.tensor(values)), luminance, atol=1e-5)


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_each_streak_collapses_to_a_point_and_leaves_no_ghost(prior):
    result = deblur.restore(photographed(light := night()), KERNEL, prior=prior).image / 255
    error, lamps = np.abs(result - stored(light)).max(2), light.max(2) > 1
    near = ndimage.binary_dilation(lamps, iterations=20) & ~ndimage.binary_dilation(
        lamps, iterations=3
    )
    assert all(result[place].min() > 0.9 for place in LAMPS)
    assert np.quantile(error[near], 0.99) < 0.25
    assert np.sqrt(np.mean((result - stored(light)) ** 2)) < 0.05


def test_a_clipped_sky_does_not_spoil_what_lies_beside_it():
    light = 0.5 * SCENE
    light[:50] = 8
    blurred, beside = photographed(light), np.s_[62:100, 10:-10]
    before, after = (
        np.std(each[beside] / 255 - stored(light)[beside])
        for each in (blurred, deblur.restore(blurred, KERNEL).image)
    )
    assert after < 0.5 * before


def problem_of(light):
    image = torch.from_numpy(stored(ndimage.convolve(light, KERNEL[..., None])))
    image = image.permute(2, 0, 1)[None].float()
    evidence = Evidence.of(image, brighter=image > 0.99)
    kernel = torch.from_numpy(KERNEL).float()
    return Deconvolution.of(image, kernel, 0.005, circular=False, evidence=evidence, curve=SRGB)


def test_a_lamps_light_is_found_though_it_is_far_above_white():
    problem = problem_of(light := night())
    found = problem.crop(separated(problem, 40).highlights)[0].numpy()
    for row, column in list(LAMPS)[1:]:
        square = np.s_[row - 4 : row + 5, column - 4 : column + 5]
        assert found[2][square].sum() == pytest.approx(light[..., 2][square].sum(), rel=0.25)


def test_the_probe_at_half_size_finds_the_same_lamps():
    problem = problem_of(night())
    found, expected = (separated(problem, 10, each).highlights for each in (True, False))
    assert expected.max() > 3
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("has_wide_lamps", [False, True])
def test_daylight_is_left_as_one_layer(has_wide_lamps):
    problem = problem_of((skimage.data.immunohistochemistry()[:96, :96] / 255) ** 2.2)
    assert separated(problem, 40, has_wide_lamps).dim is problem
