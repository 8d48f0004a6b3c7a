import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage

import deblur
from deblur.diagnosis.blind.proposers.defocus import propose_defocus
from deblur.diagnosis.blind.proposers.roll import propose_steady_roll
from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.subject import subject_in_focus

PORTRAIT = skimage.data.astronaut()[:256, 100:356].mean(2) / 255


def circle(row, column, radius, shape=(256, 256)):
    return np.hypot(*(np.indices(shape) - np.reshape((row, column), (2, 1, 1)))) < radius


def in_focus(camera, inside, radius):
    mask = ndimage.gaussian_filter(1.0 * inside, 2)
    scene = mask * PORTRAIT + (1 - mask) * camera.blur(PORTRAIT, f"disk:radius={radius}")
    return camera.rounded(scene + camera.noise(scene.shape, 0.003))


@pytest.mark.parametrize(("place", "radius"), [((200, 60, 25), 5), ((110, 120, 30), 7)])
def test_a_sharp_subject_is_left_alone(camera, place, radius):
    image = in_focus(camera, circle(*place), radius)
    result = deblur.restore(image)
    assert result.verdict == "sharp"
    np.testing.assert_array_equal(result.image, image)


def test_print_that_is_slightly_soft_all_over_is_no_subject_in_focus(camera):
    scene = skimage.data.page()[:160, :200] / 255
    survey = camera.survey(image := camera.shoot(scene, "disk:radius=2.2"))
    assert subject_in_focus(survey, BlurMap.of(survey)) is not None  # Its detail alone misleads.
    result = deblur.restore(image, prior="tv")
    assert result.verdict == "found"
    assert camera.psnr(result.image, scene) > camera.psnr(image, scene)


def test_lines_that_a_straight_motion_spares_are_no_subject_in_focus(camera):
    scene = ndimage.zoom(skimage.data.astronaut()[250:400, 250:400].mean(2) / 255, 2)
    kernel = deblur.estimate_kernel(camera.shoot(scene, "motion:length=15,angle=30"))
    assert deblur.feasibility.kernels.widths(torch.as_tensor(kernel))[1] == pytest.approx(
        15 / 12**0.5, rel=0.15
    )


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
    return [2 * deblur.feasibility.kernels.widths(blur.kernel_at(160, x))[1] for x in (80, 320)]


def test_each_depth_gets_its_own_radius(camera):
    scene = skimage.data.astronaut()[170:490, 20:420].mean(2) / 255
    survey = camera.survey(image := two_depths(camera, scene, (4, 7)))
    blur_map = BlurMap.of(survey)
    blur = propose_defocus(survey, blur_map)[0].field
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


def rolled(camera, scene, degrees=2.4, centre=(0, 0)):
    views, centre = [], np.array(centre)
    for t in np.exp(1j * np.radians(np.linspace(-degrees / 2, degrees / 2, 15))):
        turn = np.array([[t.real, -t.imag], [t.imag, t.real]])
        views.append(
            ndimage.affine_transform(scene, turn, centre - turn @ centre, order=1, mode="reflect")
        )
    return camera.rounded(np.mean(views, 0) + camera.noise(scene.shape))


def test_a_roll_is_found_and_beats_one_kernel(camera):
    scene = skimage.data.astronaut()[170:426, 40:296].mean(2) / 255
    image = rolled(camera, scene)
    result = deblur.restore(image, prior="tv", effort="quick")
    near, far = (
        deblur.feasibility.kernels.widths(result.blur.kernel_at(n, n))[1] for n in (32, 224)
    )
    assert far > 3 * near
    with pytest.warns(UserWarning, match="than the kernel says|contradicts"):
        single = deblur.restore(image, result.kernel, 0.01, "tv").image
    assert camera.psnr(result.image, scene) > camera.psnr(single, scene) + 1


@pytest.mark.parametrize(
    ("degrees", "centre"), [(2.4, (0, 0)), (2.8, (256, 256)), (1.4, (600, 100))]
)
def test_a_steady_roll_has_its_true_angle_and_centre(camera, degrees, centre):
    image = rolled(camera, skimage.data.astronaut().mean(2) / 255, degrees, centre)
    (found,) = propose_steady_roll(camera.survey(image))
    for place in ((43, 469), (469, 469), (469, 43)):
        # Fifteen poses stand for a sweep that is a fourteenth longer.
        length = np.radians(degrees * 15 / 14) * np.hypot(*np.subtract(place, centre))
        width = deblur.feasibility.kernels.widths(found.kernel_at(*place))[1]
        assert 12**0.5 * width == pytest.approx(length, rel=0.12, abs=1)


def test_a_plain_shift_is_no_roll(camera):
    image = camera.shoot(skimage.data.astronaut().mean(2) / 255, "motion:length=14,angle=20")
    assert propose_steady_roll(camera.survey(image)) == []


def test_a_wide_disk_is_worked_on_reduced_only_if_it_is_doubted(camera):
    image = camera.rounded(camera.blur(skimage.data.camera()[:256, :256] / 255, "disk:radius=12"))
    doubted, trusted = (
        camera.diagnose(image, "disk:radius=12", noise=0.0005, verify=each)
        for each in (True, False)
    )
    assert (doubted.reductions, trusted.reductions) == ([2], [1])
