from unittest.mock import patch

import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import deblur
from deblur.diagnosis.psf.trial import Trial

SCENE = skimage.data.astronaut()[:192, 130:322] / 255


def both_ways(image, kernel):
    """Unverified and verified. A trial would narrow a kernel that the image contradicts."""
    with patch.object(Trial, "of", return_value=None):
        return [deblur.restore(image, kernel, 0.005, verify=each).image for each in (False, True)]


def test_a_right_kernel_keeps_its_gain(camera):
    plain, verified = both_ways(camera.shoot(SCENE, "disk:radius=3"), "disk:radius=3")
    assert camera.psnr(verified, SCENE) > camera.psnr(plain, SCENE) - 0.2


def test_edges_that_run_along_a_long_trail_are_not_taken_for_a_sharp_part(camera):
    scene, kernel = skimage.data.brick()[:224, :224] / 255, "motion:length=45,angle=90"
    scene = scene + 0.4 * (skimage.data.coins()[:224, :224] / 255 - 0.4)
    plain, verified = both_ways(camera.shoot(scene, kernel), kernel)
    assert camera.psnr(verified, scene) > camera.psnr(plain, scene) - 0.5


def test_a_sharp_foreground_does_not_ring_and_the_rest_is_restored(camera):
    cover = ndimage.gaussian_filter(1.0 * (np.arange(192) < 80), 2)[:, None]
    soft = camera.blur(SCENE, "disk:radius=4")
    image = camera.rounded(cover * SCENE + (1 - cover) * soft + camera.noise(SCENE.shape))
    plain, verified = both_ways(image, "disk:radius=4")
    near, far = np.s_[:, :70], np.s_[:, 130:]
    assert camera.psnr(plain[near], SCENE[near]) < 20
    assert camera.psnr(verified[near], SCENE[near]) > 33
    assert camera.psnr(verified[far], SCENE[far]) > camera.psnr(image[far], SCENE[far]) + 1


def test_colours_that_are_blurred_unequally_are_not_made_worse(camera):
    radii = 4, 2.5, 4.5
    image = np.dstack(
        [camera.shoot(SCENE[..., n], f"disk:radius={r}") for n, r in enumerate(radii)]
    )
    plain, verified = both_ways(image, "disk:radius=4")
    assert camera.psnr(plain, SCENE) < camera.psnr(image, SCENE) - 2
    assert camera.psnr(verified, SCENE) > camera.psnr(image, SCENE) - 0.3


@pytest.mark.parametrize(("radii", "shift"), [((3, 2, 3.5), 0), ((3, 3, 3), 1)])
def test_colour_fringes_are_removed(camera, radii, shift):
    each = [
        np.roll(
            deblur.feasibility.kernels.centred(deblur.feasibility.kernels.disk(radius), 11, 11),
            shift * (n - 1),
            1,
        )
        for n, radius in enumerate(radii)
    ]
    image = np.dstack([camera.shoot(SCENE[..., n], kernel) for n, kernel in enumerate(each)])
    result = deblur.restore(image, sum(each), verify=True)
    assert "fringes" in result.remarks
    assert camera.psnr(result.image, SCENE) > camera.psnr(image, SCENE) + 3


def test_a_scenes_own_colour_is_no_fringe(camera):
    image = camera.jpeg(camera.shoot(SCENE, "disk:radius=3"), 85)
    assert "fringes" not in deblur.restore(image, "disk:radius=3", prior="tv", verify=True).remarks
