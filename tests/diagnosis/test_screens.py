import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage

import deblur
from deblur.diagnosis.defects.screens import has_halftone, is_interlaced

SCENE = skimage.data.astronaut()[:256, 100:356].mean(2) / 255
ROWS, COLUMNS = np.indices(SCENE.shape)


def printed(period, degrees):
    turned = (COLUMNS + 1j * ROWS) * np.exp(1j * np.radians(degrees)) * 2 * np.pi / period
    threshold = 0.5 + (np.cos(turned.real) + np.cos(turned.imag)) / 4
    return ndimage.gaussian_filter(1.0 * (ndimage.gaussian_filter(SCENE, 2) > threshold), 0.8)


def interlaced(moving):
    frame = ndimage.uniform_filter1d(SCENE, 7)
    return np.where((ROWS % 2 == 1) & moving, np.roll(frame, 6, 1), frame)


@pytest.mark.parametrize(
    ("image", "word"),
    [
        (printed(4.3, 45), "halftone"),
        (printed(7, 15), "halftone"),
        (interlaced(True), "interlaced"),
        (interlaced(COLUMNS < 100), "interlaced"),
    ],
    ids=["fine screen", "coarse screen", "pan", "moving part"],
)
def test_a_screen_is_named_and_not_called_sharp(image, word):
    with pytest.warns(UserWarning, match=word):
        result = deblur.restore(image)
    assert result.verdict == "unexplained"
    np.testing.assert_array_equal(result.image, image)


@pytest.mark.parametrize(
    "image",
    [
        SCENE + np.random.default_rng(0).normal(0, 0.1, SCENE.shape),
        SCENE * ((ROWS % 17 > 0) & (COLUMNS % 17 > 0)),
        SCENE + 0.1 * np.sin(ROWS),
        skimage.data.brick()[:256, :256] / 255,
    ],
    ids=["noise", "windows", "blinds", "bricks"],
)
def test_a_scenes_own_pattern_is_no_screen(image):
    grey = torch.from_numpy(image).float()
    assert not is_interlaced(grey)
    assert not has_halftone(grey)
