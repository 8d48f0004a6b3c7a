import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import deblur
from deblur.api.arrays import ArraySource
from deblur.diagnosis.blind.screening import screened
from deblur.files.given import loaded
from deblur.ground.options import Options

LARGE = np.tile(skimage.data.camera(), (3, 4))


def screen(pixels, **options):
    return screened(ArraySource(pixels).first(), loaded(Options(**options)))


def test_a_large_sharp_picture_is_spared_the_search_unless_that_is_asked_for():
    assert screen(LARGE).verdict == "sharp"
    assert screen(LARGE, force=True) is None


@pytest.mark.parametrize("box", [(7, 7), (1, 15)], ids=["soft", "moved"])
def test_a_blur_that_a_small_copy_would_hide_is_not_screened_out(box):
    assert screen(ndimage.uniform_filter(LARGE, box)) is None


def test_a_small_subject_that_moved_is_not_screened_out():
    pixels = LARGE.copy()
    pixels[600:856, 700:956] = ndimage.uniform_filter1d(skimage.data.astronaut()[::2, ::2, 1], 31)
    assert screen(pixels) is None


def test_a_subject_that_coarse_readings_miss_is_read_closer():
    sharp = np.tile(skimage.data.camera(), (2, 3))[:, :1100]
    subject, place = skimage.data.astronaut()[40:300:2, 100:360:2, 1], np.s_[300:430, 150:280]
    sharp[place], pixels = subject, sharp.copy()
    pixels[place] = ndimage.uniform_filter1d(subject, 13)
    found = deblur.restore(pixels)
    before, after = (np.std(1.0 * each[place] - subject) for each in (pixels, found.image))
    assert found.verdict == "found"
    assert after < 0.8 * before
    np.testing.assert_array_equal(found.image[600:], pixels[600:])
