import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

import deblur
from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.kernel_fit import fit_to_residual
from deblur.diagnosis.blind.linear import smooth_scene
from deblur.diagnosis.blind.scoring.scorer import gains
from deblur.diagnosis.blind.verdict import Scored, verdict_on

SCENE = skimage.data.astronaut()[200:424, 60:284].mean(2) / 255


@pytest.fixture(scope="module")
def night(camera, hook):
    """Lamps of up to three times white, blurred in linear light; one is at x=150, y=40."""
    light = 0.03 * SCENE**2.2
    light[[40, 120, 180], [150, 60, 170]] = 25, 60, 12
    return camera.rounded(camera.blur(light, hook) ** (1 / 2.2) + camera.noise(light.shape))


@pytest.mark.parametrize(
    ("spec", "scene"),
    [
        ("gaussian:sigma=2", SCENE[40:184, 40:184]),
        ("disk:radius=4", skimage.data.immunohistochemistry()[:144, :144, 2] / 255),
        ("motion:length=15,angle=30", skimage.data.stereo_motorcycle()[0][150:294, 300:444] / 255),
    ],
    ids=["soft portrait", "defocused tissue", "moved motorcycle"],
)
def test_simple_blurs_are_identified_and_improved(camera, spec, scene):
    image = camera.shoot(scene, spec)
    result = deblur.restore(image)
    assert result.verdict == "found"
    assert camera.likeness(result.kernel, deblur.load_kernel(spec)) > 0.95
    assert camera.psnr(result.image, scene) > camera.psnr(image, scene) + 2


def test_a_long_shake_is_found_at_a_reduced_scale(camera, hook):
    long = ndimage.zoom(hook, 7, order=1)
    scene = ndimage.zoom(skimage.data.astronaut()[100:400, 50:350].mean(2) / 255, 2)
    image = camera.rounded(signal.fftconvolve(scene, long / long.sum(), "valid"))
    assert camera.likeness(deblur.estimate_kernel(image), long) > 0.85


def test_a_camera_that_rested_before_it_moved_is_not_taken_for_an_even_motion(camera):
    scene = skimage.data.coffee()[60:300, 150:390].mean(2) / 255
    kernel = 0.7 * deblur.load_kernel("motion:length=23,angle=0").numpy()
    kernel[len(kernel) // 2, kernel.any(0).argmax()] += 0.3
    result = deblur.restore(camera.shoot(scene, kernel), prior="tv")
    assert camera.likeness(result.kernel, kernel) > 0.95


@pytest.mark.parametrize("is_straight", [False, True])
def test_shaken_text_becomes_readable(camera, hook, is_straight):
    kernel = deblur.load_kernel("motion:length=11,angle=30").numpy() if is_straight else hook
    page = Image.new("L", (192, 192), 235)
    for line, words in enumerate(["parcel 4821 north", "quick zebra paid", "weight due box"] * 2):
        ImageDraw.Draw(page).text((4, 4 + 31 * line), words, 20, ImageFont.load_default(23))
    image = camera.shoot(np.array(page) / 255, kernel)
    assert camera.likeness(deblur.estimate_kernel(image), kernel) > 0.9


@pytest.mark.parametrize("kind", ["sharp", "noise", "constant", "ramp", "tiny"])
def test_an_image_with_no_blur_to_find_is_left_alone(camera, kind):
    image = {
        "sharp": SCENE,
        "noise": 0.5 + camera.noise((96, 96, 3), 0.02),
        "constant": np.ones((64, 64)),
        "ramp": np.tile(np.linspace(0, 1, 96), (96, 1)),
        "tiny": SCENE[:20, :20],
    }[kind]
    result = deblur.restore(image)
    np.testing.assert_array_equal(result.image, image)
    assert result.kernel.tolist() == [[1]]
    assert result.verdict == ("sharp" if kind == "sharp" else "featureless")


def test_a_blur_that_no_kernel_explains_is_not_called_sharp_and_can_be_forced(camera, monkeypatch):
    def hopeless(scored, *others):
        return verdict_on([Scored(each, gain - 99) for each, gain in scored], *others)

    monkeypatch.setattr("deblur.diagnosis.blind.estimate.verdict_on", hopeless)
    image = camera.shoot(SCENE[:96, :96], "disk:radius=4")
    refused, forced = (deblur.restore(image, prior="tv", force=force) for force in (False, True))
    assert (refused.verdict, forced.verdict) == ("unexplained", "forced")
    np.testing.assert_array_equal(refused.image, image)
    np.testing.assert_array_equal(refused.runners_up[0], forced.kernel)
    assert camera.psnr(forced.image, SCENE[:96, :96]) > camera.psnr(image, SCENE[:96, :96]) + 1


def test_a_region_chooses_between_two_blurs(camera):
    specs = "motion:length=11,angle=0", "motion:length=11,angle=90"
    image = np.hstack([camera.shoot(SCENE[:112, 50:162], spec) for spec in specs])
    for left, order in ((0, specs), (112, specs[::-1])):
        kernel = deblur.estimate_kernel(image, region=(left, 0, 112, 112))
        own, other = (camera.likeness(kernel, deblur.load_kernel(spec)) for spec in order)
        assert own > 2 * other


def test_streaks_are_found_unaided_and_where_the_user_points(camera, night, hook):
    found = deblur.estimate_kernel(night)
    assert camera.likeness(found, hook) > 0.85 > camera.likeness(found, hook[::-1, ::-1])
    result = deblur.restore(night, "light:x=152,y=38,size=31", prior="tv")
    assert camera.likeness(result.kernel, hook) > 0.95


def test_unlike_marks_in_a_sharp_night_are_no_shake(camera, hook):
    scribbles = 0.03 * SCENE**2.2
    places = np.meshgrid([40, 110, 180], [45, 115, 185])
    for n, (row, column) in enumerate(zip(*map(np.ravel, places), strict=True)):
        mark = ndimage.rotate(hook, 40 * n, reshape=False, order=1)
        scribbles[row : row + 15, column : column + 15] += 20 * mark
    assert deblur.estimate_kernel(camera.rounded(scribbles ** (1 / 2.2))).tolist() == [[1]]


@pytest.mark.parametrize(("pose", "size", "least"), [(np.fliplr, None, 0.9), (np.rot90, 24, 0.93)])
def test_camera_shake_is_recovered_the_right_way_round_in_any_pose(camera, hook, pose, size, least):
    kernel = deblur.estimate_kernel(pose(camera.shoot(SCENE[:144, :144], hook)), size=size)
    assert size is None or kernel.shape == (size, size)
    assert kernel.sum() == pytest.approx(1)
    right, turned = (camera.likeness(kernel, pose(each)) for each in (hook, hook[::-1, ::-1]))
    assert right > least > turned


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kernel": "light:x=900,y=10"}, "outside the image"),
        ({"kernel": "light:x=150,y=40,size=9"}, "raise its size"),
        ({"kernel": "light:x=150"}, "write light:x="),
        ({"kernel": "light:x=-4,y=nan"}, "write light:x="),
        ({"region": (200, 0, 100, 100)}, "reaches outside"),
        ({"region": (0, 0, 20, 100)}, "at least 48"),
        ({"region": (0, 0, 99.5)}, "four whole numbers"),
        ({"region": (0, 0, 99, 99), "kernel": "box:size=3"}, "is for estimating"),
    ],
)
def test_mistaken_help_is_named(night, options, cause):
    with pytest.raises(deblur.InputError, match=cause):
        deblur.restore(night, **options)


def test_an_empty_square_holds_no_light(camera):
    with pytest.raises(deblur.InputError, match="no light stands out"):
        deblur.restore(0.3 + camera.noise((64, 64)), "light:x=30,y=30,size=31")


def test_the_scorer_prefers_the_truth(camera, hook):
    true = torch.from_numpy(hook).float()
    rivals = [true, true.flip(0, 1), true.T, support.resized(true, 1.4)]
    blurred, sharp = (camera.survey(x).view(224) for x in (camera.shoot(SCENE, hook), SCENE))
    first, *others = gains(blurred, rivals)
    assert first > 2 + max(0, *others)
    assert max(gains(sharp, rivals)) < 0


def test_the_true_scene_gives_the_true_kernel(camera, hook):
    view = camera.survey(camera.blur(SCENE, hook)).view(224)
    kernels = torch.from_numpy(ndimage.gaussian_filter(hook, 1.5)).float()[None, None]
    scene, problem = smooth_scene(view.problem(kernels / kernels.sum(), 0.001), 0.01, 3)
    problem.crop(scene)[:] = torch.from_numpy(SCENE)
    assert camera.likeness(fit_to_residual(problem, scene, kernels)[0, 0], hook) > 0.98


def test_the_view_is_textured_and_not_clipped(camera):
    image = np.full((900, 1400), 0.5)
    image[600:824, 1000:1224] = 0.9 * SCENE
    image[:256, :256] = np.kron(np.random.default_rng(0).random((32, 32)).round(), np.ones((8, 8)))
    view = camera.survey(image).view(224)
    assert view.grey.shape == (224, 224)
    assert view.grey.std() > 0.15
    assert not view.clipped.any()


def test_a_kernel_that_was_found_reads_back(camera, hook, cli, tmp_path):
    """An archive needs no flag. A table cannot say that it holds an estimate, and so needs one."""
    Image.fromarray(camera.shoot(camera.grey, hook)).save(tmp_path / "a.png")
    command = "restore", "a.png", "--prior", "tv", "-o"
    assert "free-form" in cli(*command, "b.png", "--save-kernel", "k.npz").out
    assert "kernel: k.csv" in cli(*command, "c.png", "--kernel=k.npz", "--save-kernel=k.csv").out
    assert cli(*command, "d.png", "--kernel", "k.csv", "--verify").status == 0
    for again in ("c.png", "d.png"):
        np.testing.assert_array_equal(Image.open(again), Image.open("b.png"))
