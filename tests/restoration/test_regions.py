import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage

import deblur
from deblur.api.arrays import ArraySource
from deblur.diagnosis.blind.proposers.defocus import with_uncertain_radii
from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.scoring.features import Features
from deblur.diagnosis.regions.depth import depth_blur
from deblur.diagnosis.regions.motion import Motion
from deblur.feasibility.operators.motion import most_stored_pixels
from deblur.files.given import loaded
from deblur.ground.options import Options
from deblur.restoration.likelihoods import Solved
from deblur.restoration.pipeline import restore_image

SHAPE = 176, 288
GROUND = skimage.data.stereo_motorcycle()[0][120:296, 200:488].mean(2) / 255
SUBJECT = skimage.data.astronaut()[280:456, 100:388].mean(2) / 255
LINES = "motion:length=15,angle=20", "motion:length=12,angle=100"


def disc(column, radius):
    return np.hypot(*(np.indices(SHAPE) - np.reshape((88, column), (2, 1, 1)))) < radius


def crossing(camera, *subjects):
    scene, blurred = GROUND, GROUND
    for inside, line in zip(subjects, LINES, strict=False):
        scene = np.where(inside, SUBJECT, scene)
        blurred = (
            camera.blur(inside * SUBJECT, line) + (1 - camera.blur(1.0 * inside, line)) * blurred
        )
    return scene, camera.rounded(blurred + camera.noise(SHAPE, 0.003))


def gain(camera, image, result, scene, where=...):
    return camera.psnr(result[where], scene[where]) - camera.psnr(image[where], scene[where])


def test_two_subjects_each_get_their_own_motion_and_the_ground_is_kept(camera):
    scene, image = crossing(camera, left := disc(58, 54), right := disc(230, 54))
    result = deblur.restore(image)
    assert result.verdict == "found"
    assert "two moving subjects" in result.remarks
    for inside, column, line in zip((left, right), (58, 230), LINES, strict=True):
        assert gain(camera, image, result.image, scene, inside) > 1.5
        assert camera.likeness(result.blur.kernel_at(88, column), deblur.load_kernel(line)) > 0.8
    np.testing.assert_array_equal(result.image[:20, 135:153], image[:20, 135:153])


def test_what_was_found_reads_back_with_no_flag_and_is_previewed(camera, cli, tmp_path):
    Image.fromarray(image := crossing(camera, disc(80, 60))[1]).save(tmp_path / "a.png")
    run = cli("restore", "a.png", "-o", "b.png", "--save-kernel", "k.npz", "--preview")
    assert "a moving subject" in run.out
    assert cli("restore", "a.png", "-o", "c.png", "--kernel", "k.npz").status == 0
    assert not np.array_equal(Image.open("b.png"), image)
    np.testing.assert_array_equal(Image.open("c.png"), Image.open("b.png"))
    assert (tmp_path / "b-preview.png").exists()


def test_a_field_follows_a_camera_that_turns(camera):
    scene = skimage.data.astronaut()[256:, :256].mean(2) / 255
    rows, columns = np.indices(scene.shape) + 60
    true = 0.055 * np.stack((columns, -rows))
    places = (np.indices(scene.shape) + t * true for t in np.linspace(-0.48, 0.48, 25))
    warps = [ndimage.map_coordinates(scene, each, order=1, mode="reflect") for each in places]
    survey = camera.survey(camera.rounded(np.mean(warps, 0) + camera.noise(scene.shape, 0.003)))
    found = Motion.find(survey, BlurMap.of(survey), 0).blur(1.0).operator().field.numpy()
    errors = np.minimum(*(np.hypot(*(found + sign * true)) for sign in (1, -1)))
    assert np.median(errors / np.hypot(*true)) < 0.06


@pytest.mark.parametrize("radius", [0.5, 4])
def test_bricks_are_no_motion_in_focus_or_out_of_it(camera, radius):
    survey = camera.survey(
        camera.shoot(skimage.data.brick()[:256, :256] / 255, f"disk:radius={radius}")
    )
    motion = Motion.find(survey, BlurMap.of(survey), 0)
    assert motion is None or motion.gain == 0


def test_defocus_is_restored_up_to_a_sharp_fence_and_leaves_no_rings(camera):
    bars = np.broadcast_to(np.arange(288) % 96 < 24, SHAPE)
    scene = np.where(bars, 0.1, GROUND)
    soft = np.where(bars, 0.1, camera.blur(GROUND, "disk:radius=3"))
    image = camera.rounded(soft + camera.noise(SHAPE, 0.003))
    survey = camera.survey(image)
    blur = depth_blur(Features(survey, BlurMap.of(survey)), 1.0)
    result = deblur.restore(image, blur, effort="quick").image
    beside = ndimage.binary_dilation(bars, iterations=8)
    assert gain(camera, image, result, scene) > 0.5
    assert gain(camera, image, result, scene, beside) > -0.3


def known(inside, scale=1, **how):
    maps = torch.zeros(2, *SHAPE)
    maps[:, ndimage.binary_dilation(inside, iterations=3)] = torch.tensor([[-5.13], [14.1]])
    return deblur.RegionalBlur(scale * maps, (scale * SHAPE[0], scale * SHAPE[1]), scale, **how)


@pytest.mark.parametrize("options", [{"tile": 96}, {"prior": "tv"}, {"effort": "quick"}])
def test_a_region_is_restored_in_tiles_and_by_any_prior(camera, options):
    scene, image = crossing(camera, inside := disc(80, 50))
    result = deblur.restore(image, known(inside), **options).image
    assert gain(camera, image, result, scene, inside) > 2
    np.testing.assert_array_equal(result[~disc(80, 76)], image[~disc(80, 76)])


def test_a_large_picture_is_restored_reduced(camera):
    pair = crossing(camera, inside := disc(80, 50))
    scene, image = (ndimage.zoom(each, 2, grid_mode=True, mode="reflect") for each in pair)
    result = deblur.restore(image, known(inside, 2, reduction=2), effort="quick")
    assert "1/2 size" in result.remarks
    assert gain(camera, image, result.image, scene) > 2


def test_a_motion_where_there_was_none_does_little_harm(camera):
    image = camera.rounded(GROUND + camera.noise(SHAPE, 0.003))
    blur, inside = known(disc(80, 50)), disc(80, 50)
    repaired, trusted = (
        deblur.restore(image, blur, verify=x, effort="quick") for x in (None, False)
    )
    errors = [np.abs(each.image - 1.0 * image)[inside].mean() for each in (repaired, trusted)]
    assert errors[0] < min(3, errors[1] / 4)


def test_a_given_motion_is_tiled_and_ignores_what_is_masked(camera):
    scene = torch.from_numpy(SUBJECT[:96, :224]).float()
    blur = deblur.MotionBlur(torch.linspace(2, 7, 224).expand(2, 96, 224))
    blurred, mask = blur(scene) + 0.003 * torch.randn(96, 224), torch.ones(96, 224, dtype=bool)
    mask[40:48, 60:70] = False
    whole, tiled = (
        deblur.restore(blurred.where(mask, value), blur, prior="tv", mask=mask, tile=tile).image
        for value, tile in ((0.0, None), (1.0, 64))
    )
    assert (whole - scene)[mask].norm() < 0.6 * (blurred - scene)[mask].norm()
    assert (tiled - whole)[mask].norm() < 0.2 * (whole - scene)[mask].norm()
    assert (tiled[~mask] == 1).all()


def test_a_given_motion_of_linear_light_is_fitted_through_the_tone_curve():
    scene = torch.from_numpy(skimage.data.astronaut()[330:394, 300:364] / 255).permute(2, 0, 1)
    blur = deblur.MotionBlur(torch.full((2, 64, 64), 5.0))
    light = torch.where(scene < 0.04045, scene / 12.92, ((scene + 0.055) / 1.055) ** 2.4)
    light = blur(light.float())
    blurred = torch.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    right, wrong = (
        deblur.restore(blurred, blur, 0.004, "tv", linear=x).image for x in (True, False)
    )
    assert (right - scene).norm() < 0.85 * (wrong - scene).norm()


def test_the_operator_of_each_kind_is_its_kernel_and_has_an_exact_adjoint():
    disks = deblur.RegionalBlur(
        torch.eye(2)[1].view(2, 1, 1).repeat(1, 4, 4), (32, 32), 8, (0.5, 3)
    )
    lines = deblur.RegionalBlur(torch.tensor([0.0, 7]).view(2, 1, 1).repeat(1, 4, 4), (32, 32), 8)
    image = torch.rand(32, 32)
    for blur in (disks, lines):
        expected = ndimage.convolve(image.numpy(), blur.kernel_at(9, 9).numpy())
        np.testing.assert_allclose(blur(image), expected, atol=1e-5)
        assert deblur.check_adjoint(blur, image) < 1e-5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cell": 0}, "out of range"),
        ({"reduction": 10**9}, "out of range"),
        ({"maps": np.zeros((2, 3, 3))}, "do not cover"),
        ({"maps": np.full((2, 4, 4), np.nan)}, "finite"),
    ],
)
def test_a_damaged_file_of_regions_is_refused(tmp_path, change, cause):
    stored = {"maps": np.ones((2, 4, 4)), "shape": (32, 32), "cell": 8, "radii": ()}
    stored |= {"reduction": 1, "gamma": 1.0, "deblur_blur_format": 2}
    np.savez(tmp_path / "k.npz", **(stored | change))
    with pytest.raises(deblur.InputError, match=cause):
        deblur.load_blur(tmp_path / "k.npz")


@pytest.mark.parametrize("length", [25, 60])
def test_no_tile_is_too_large_for_its_matrix_to_be_stored(length):
    motions = torch.tensor([0.0, length]).view(2, 1, 1).expand(2, 9, 12)
    given = loaded(Options(kernel=deblur.RegionalBlur(motions, (900, 1200), 100), noise=0.01))
    image = ArraySource(np.tile(skimage.data.camera(), (2, 3))[:900, :1200]).first()
    sizes = []

    def skipping(subproblems):
        for each in subproblems:
            sizes.append(each.sample.image.numel())
            yield Solved(0 * each.sample.image)

    restore_image(image, given, workers=skipping)
    assert sum(sizes) > 900 * 1200
    assert max(sizes) < most_stored_pixels(length)


def test_a_cell_is_shared_among_the_disks_near_its_own_but_never_with_a_point():
    disks = ["box:size=1", *(f"disk:radius={radius}" for radius in (5, 6, 7.2, 12))]
    field = with_uncertain_radii(deblur.VaryingBlur(disks, torch.eye(5)[:, None], (40, 50)))
    assert field.weights[:, 0, 0].tolist() == [1, 0, 0, 0, 0]
    assert field.weights[:, 0, 2].tolist() == pytest.approx([0, 0.25, 0.5, 0.25, 0], abs=0.02)


def test_most_of_the_texture_that_a_resting_camera_recorded_is_kept(camera):
    scene = skimage.data.grass()[:96, :128] / 255
    image = camera.rounded(0.25 * scene + 0.75 * camera.blur(scene, "motion:length=25"))
    motion = deblur.RegionalBlur(torch.tensor([0.0, 25]).view(2, 1, 1), scene.shape, 128)
    truth, before, after = (
        np.diff(1.0 * each, 2).ravel()
        for each in (scene, image, deblur.restore(image, motion).image)
    )
    assert after @ truth > 2 / 3 * (before @ truth)
