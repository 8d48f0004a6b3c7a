import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage

import deblur
from deblur.diagnosis.blind.fitting.poses import Poses
from deblur.diagnosis.blind.proposers.defocus import propose_defocus
from deblur.diagnosis.blind.proposers.steady_roll import best_path
from deblur.diagnosis.blind.proposers.subject import SharpParts
from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.view import View

PORTRAIT = skimage.data.astronaut()[:256, 100:356].mean(2) / 255


def circle(row, column, radius, shape=(256, 256)):
    return np.hypot(*(np.indices(shape) - np.reshape((row, column), (2, 1, 1)))) < radius


def in_focus(camera, inside, radius):
    mask = ndimage.gaussian_filter(1.0 * inside, 2)
    scene = mask * PORTRAIT + (1 - mask) * camera.blur(PORTRAIT, f"disk:radius={radius}")
    return camera.rounded(scene + camera.noise(scene.shape, 0.003))


@pytest.mark.parametrize(
    ("place", "radius"), [((115, 125, 50), 5), ((200, 60, 25), 5), ((110, 120, 30), 7)]
)
def test_a_sharp_subject_is_left_alone(camera, place, radius):
    image = in_focus(camera, circle(*place), radius)
    result = deblur.restore(image)
    assert result.verdict == "sharp"
    np.testing.assert_array_equal(result.image, image)


def test_lines_that_a_straight_motion_spares_are_no_subject_in_focus(camera):
    scene = ndimage.zoom(skimage.data.astronaut().mean(2) / 255, 2)
    survey = camera.survey(camera.shoot(scene, "motion:length=15,angle=30"))
    blur_map = BlurMap.of(survey)
    assert SharpParts.of(survey, blur_map.quantile(0.6)).is_refuted_by(blur_map)


def test_force_sharpens_the_background_alone_and_the_blur_reads_back(camera, cli, tmp_path):
    Image.fromarray(image := in_focus(camera, circle(115, 125, 50), 5)).save(tmp_path / "a.png")
    command = "restore", "a.png", "--prior", "tv", "-o"
    assert cli(*command, "b.png", "--force", "--save-kernel", "k.npz", "--preview").status == 0
    result, face, far = np.array(Image.open("b.png")), circle(115, 125, 44), ~circle(115, 125, 75)
    np.testing.assert_array_equal(result[face], image[face])
    assert camera.psnr(result[far], PORTRAIT[far]) > camera.psnr(image[far], PORTRAIT[far]) + 1.5
    assert (
        "central kernel"
        in cli(*command, "c.png", "--kernel", "k.npz", "--save-kernel", "k.csv").err
    )
    np.testing.assert_array_equal(Image.open("c.png"), result)
    assert deblur.load_blur("k.npz").shape == (256, 256)


def two_depths(camera, scene, radii):
    near, far = (camera.shoot(scene, f"disk:radius={radius}") for radius in radii)
    return np.hstack((near[:, :200], far[:, 200:]))


def radii_of(blur):
    return [2 * deblur.kernels.widths(blur.kernel_at(160, x))[1] for x in (80, 320)]


def test_each_depth_gets_its_own_radius(camera):
    scene = skimage.data.astronaut()[170:490, 20:420].mean(2) / 255
    survey = camera.survey(image := two_depths(camera, scene, (4, 7)))
    blur_map = BlurMap.of(survey)
    blur = propose_defocus(survey, blur_map, np.zeros(blur_map.evidence.shape, bool))[0].field
    assert radii_of(blur) == pytest.approx((4, 7), rel=0.2)
    result = deblur.restore(image, blur, prior="tv").image
    assert camera.psnr(result, scene) > camera.psnr(image, scene) + 2


def test_missed_focus_that_changes_with_depth_is_found_unaided(camera):
    scene = ndimage.zoom(skimage.data.stereo_motorcycle()[0][130:290, 250:450].mean(2) / 255, 2)
    result = deblur.restore(image := two_depths(camera, scene, (10, 15)), prior="tv")
    assert radii_of(result.blur) == pytest.approx((10, 15), rel=0.2)
    assert camera.psnr(result.image, scene) > camera.psnr(image, scene) + 2


def test_a_mask_restores_a_moving_subject_alone(camera):
    subject = np.zeros((256, 256), bool)
    subject[40:200, 50:200] = True
    image = np.where(subject, camera.shoot(PORTRAIT, "motion:length=11"), camera.rounded(PORTRAIT))
    result = deblur.restore(image, prior="tv", mask=subject).image
    np.testing.assert_array_equal(result[~subject], image[~subject])
    before, after = (camera.psnr(each[subject], PORTRAIT[subject]) for each in (image, result))
    assert after > before + 2


def test_poses_give_the_trail_that_turning_a_point_leaves():
    poses = Poses(torch.full((5, 1, 1), 0.2), 0.02)
    (kernel,) = poses.kernels_at(torch.tensor([[-30.0, 40.0]]))[:, 0]
    point = np.zeros((121, 121))
    point[30, 100] = 1
    trail = sum(
        ndimage.rotate(point, np.degrees(0.02 * n), reshape=False, order=1) for n in range(-2, 3)
    )
    reach = len(kernel) // 2
    np.testing.assert_allclose(
        kernel, trail[30 - reach :, 100 - reach :][: len(kernel), : len(kernel)] / 5, atol=0.02
    )


def rolled(camera, scene):
    """By 2.4° about its top left corner."""
    turns = np.exp(1j * np.radians(np.linspace(-1.2, 1.2, 15)))
    views = [
        ndimage.affine_transform(
            scene, [[t.real, -t.imag], [t.imag, t.real]], order=1, mode="reflect"
        )
        for t in turns
    ]
    return camera.rounded(np.mean(views, 0) + camera.noise(scene.shape))


def test_a_roll_is_found_and_beats_one_kernel(camera):
    scene = skimage.data.astronaut()[170:426, 40:296].mean(2) / 255
    image = rolled(camera, scene)
    result = deblur.restore(image, prior="tv")
    near, far = (deblur.kernels.widths(result.blur.kernel_at(n, n))[1] for n in (32, 224))
    assert far > 3 * near
    with pytest.warns(UserWarning, match="than the kernel says|contradicts"):
        single = deblur.restore(image, result.kernel, 0.01, "tv").image
    assert camera.psnr(result.image, scene) > camera.psnr(single, scene) + 1


def test_a_roll_that_was_fitted_too_short_is_taken_to_its_true_angle(camera):
    image = torch.from_numpy(rolled(camera, skimage.data.camera() / 255)) / 255
    corners = [(top, left) for top in (0, 200, 400) for left in (0, 200, 400)]
    patches = torch.stack([image[top : top + 112, left : left + 112] for top, left in corners])
    view = View(patches, torch.zeros_like(patches), torch.zeros_like(patches), 0.005)
    places = torch.tensor(corners) + 56.0 - 256
    shares = torch.zeros(11, 11, 11)
    shares[range(11), range(11), range(10, -1, -1)] = 1 / 11
    short = Poses(shares, np.radians(1.8) / 11)  # Right in the middle of the frame alone.
    found = best_path(view, places, short, short)
    assert np.degrees(12**0.5 * found.deviation) == pytest.approx(2.57, rel=0.1)
