import numpy as np

import deblur


def test_grey_that_is_stored_as_rgb_stays_grey_and_one_coloured_spot_stays_coloured(camera):
    scene, kernel = camera.grey[:64, :64], "motion:length=7"
    image = np.dstack([camera.shoot(scene, kernel)] * 3)
    result = deblur.restore(image, kernel).image
    assert not np.ptp(result, 2).any()
    assert camera.psnr(result[..., 0], scene) > camera.psnr(image[..., 0], scene) + 1
    image[50:58, 40:56, 1:] //= 2
    assert np.ptp(deblur.restore(image, kernel).image[54, 48]) > np.ptp(image[54, 48]) / 2
