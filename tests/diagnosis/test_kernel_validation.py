import pickle
import warnings

import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage

import deblur
from deblur.diagnosis.psf.centring import recentred
from deblur.diagnosis.psf.likelihood import fit_kernel, floor_shape
from deblur.feasibility.kernels import normalised, rescaled
from deblur.feasibility.operators.fourier import apply_filter, frequency_radius
from deblur.formation.noise import Noise

LINE, DISK = "motion:length=15,angle=30", "disk:radius=4"
FOUR = r"a radius of (3\.[89]|4\.[0-2]) fits"


def in_linear_light(camera, kernel):
    x = camera.scene
    light = camera.blur(np.where(x <= 0.04045, x / 12.92, ((x + 0.055) / 1.055) ** 2.4), kernel)
    encoded = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return camera.rounded(encoded + camera.noise(x.shape, 0.004))


@pytest.mark.parametrize("kernel", [LINE, DISK, "hook"])
def test_a_true_kernel_is_trusted_in_the_light_that_it_blurred(camera, hook, kernel):
    kernel = hook if kernel == "hook" else kernel
    images = camera.shoot(camera.scene, kernel), in_linear_light(camera, kernel)
    for linear, image in enumerate(images):
        diagnosis = camera.diagnose(image, kernel)
        assert (diagnosis.linear, diagnosis.kernel_scale, diagnosis.warnings) == (linear, 1, [])


@pytest.mark.parametrize("deviation", [0.005, 0.02])
def test_a_simulation_that_gives_no_sign_is_taken_as_stored(camera, deviation):
    scene, kernel = skimage.data.rocket()[260:420, 100:260] / 255, "gaussian:sigma=3"
    image = camera.rounded(camera.blur(scene, kernel) + camera.noise(scene.shape, deviation))
    assert not camera.diagnose(image, kernel).linear


def test_linear_light_is_found_with_no_kernel(camera):
    image = in_linear_light(camera, LINE)
    result = deblur.restore(image, prior="tv")
    found, told = result.image, deblur.restore(image, result.kernel, prior="tv", linear=True).image
    assert camera.psnr(found, camera.scene) > camera.psnr(told, camera.scene) - 0.5
    assert camera.psnr(found, camera.scene) > camera.psnr(image, camera.scene) + 4


@pytest.mark.parametrize(
    ("true", "given", "advice"),
    [
        ("gaussian:sigma=3", "gaussian:sigma=4", "its size"),
        (DISK, "disk:radius=5", FOUR),
        (DISK, "disk:radius=7", FOUR),
        (LINE, "motion:length=20,angle=30", r"a length of (14\.[5-9]|15\.[0-5]) fits"),
    ],
)
def test_a_kernel_that_is_too_wide_still_helps(camera, true, given, advice):
    image = camera.shoot(camera.grey, true)
    with pytest.warns(UserWarning, match=advice):
        result = deblur.restore(image, given).image
    assert camera.psnr(result, camera.grey) > camera.psnr(image, camera.grey) + 1


def test_a_kernel_that_is_wrong_in_places_still_helps(camera, hook):
    patchy = hook * np.exp(np.random.default_rng(0).normal(0, 0.4, hook.shape))
    image = camera.shoot(camera.grey, hook)
    with warnings.catch_warnings(action="ignore"):
        result = deblur.restore(image, patchy).image
    assert camera.psnr(result, camera.grey) > camera.psnr(image, camera.grey) + 2


def test_an_upside_down_kernel_is_named_and_does_little(camera, hook):
    image = camera.shoot(camera.grey, hook)
    with pytest.warns(UserWarning, match="upside down"):
        result = deblur.restore(image, hook[::-1, ::-1]).image
    assert camera.psnr(result, camera.grey) > camera.psnr(image, camera.grey) - 1


def test_only_a_kernel_at_a_corner_is_moved(hook):
    bead = normalised(np.pad(deblur.load_kernel("gaussian:sigma=2"), 10))
    np.testing.assert_array_equal(recentred(torch.fft.ifftshift(bead)), bead)
    for sound in map(normalised, (bead, hook, DISK, LINE, "box:size=9", "gaussian:sigma=4,size=9")):
        np.testing.assert_array_equal(recentred(sound), sound)


def test_a_rescaled_kernel_is_the_same_blur_at_that_size():
    half, expected = (normalised(f"gaussian:sigma={s},size={n}") for s, n in ((4, 41), (2, 23)))
    np.testing.assert_allclose(rescaled(half, 0.5), expected, atol=2e-4)


def test_a_broad_blur_is_restored_reduced_and_as_well(camera):
    scene, kernel = ndimage.zoom(camera.grey, 2, order=3), "gaussian:sigma=6"
    image = camera.shoot(scene, kernel)
    diagnosis = pickle.loads(pickle.dumps(camera.diagnose(image, kernel)))
    assert diagnosis.reductions[0] > 1
    assert camera.diagnose(camera.shoot(scene, LINE), LINE).reductions == [1]
    reduced = deblur.restore(image, kernel, prior="tv").image
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("deblur.diagnosis.photograph.choose_reduction", lambda *_: 1)
        full = deblur.restore(image, kernel, prior="tv").image
    assert camera.psnr(reduced, scene) > camera.psnr(full, scene) - 0.1


def test_the_result_says_at_what_size_the_kernel_was_used(camera):
    image = camera.shoot(skimage.data.immunohistochemistry()[:160, :160, 2] / 255, DISK)
    assert deblur.restore(image, DISK, prior="tv").kernel_scale == 1
    with pytest.warns(UserWarning, match=FOUR):
        result = deblur.restore(image, "disk:radius=6", prior="tv")
    assert result.kernel_scale == pytest.approx(4 / 6, rel=0.06)


@pytest.mark.parametrize(("kernel", "angle"), [("disk:radius=5", 3), ("motion:length=11", 20)])
def test_the_true_kernel_of_a_pattern_of_bars_is_believed(camera, kernel, angle):
    bars = np.repeat(np.random.default_rng(1).integers(2, size=60), 3)
    scene = np.pad(np.tile(0.85 - 0.75 * bars, (110, 1)), 25, constant_values=0.85)
    scene = ndimage.rotate(scene, angle, reshape=False, order=1, mode="nearest")
    image = camera.rounded(camera.blur(scene**2.2, kernel) ** (1 / 2.2) + camera.noise(scene.shape))
    result = deblur.restore(image, kernel)
    assert result.kernel_scale == 1
    assert camera.psnr(result.image, scene) > camera.psnr(image, scene) + 5


def test_the_likelihood_recovers_a_noise_floor_that_was_not_measured(camera):
    windows = torch.from_numpy(camera.blur(camera.grey, LINE))
    radius = frequency_radius(windows.shape, windows)
    hidden = apply_filter(
        torch.from_numpy(camera.noise(windows.shape, 0.01)), floor_shape(radius).sqrt()
    )
    fits = fit_kernel(
        (windows + hidden)[None].float(), normalised(LINE).float(), Noise.white(0.001)
    )
    best = min(fits, key=lambda fit: fit.cost)
    assert (best.scale, best.floor) == (1, pytest.approx(0.01, rel=0.15))


def test_a_cameras_jpeg_is_in_linear_light_unless_it_shows_otherwise(camera):
    linear, stored = in_linear_light(camera, "disk:radius=3"), camera.shoot(camera.scene, LINE)
    assert camera.diagnose(camera.jpeg(linear, 90), "disk:radius=3").linear
    assert not camera.diagnose(camera.jpeg(stored, 90), LINE).linear


def test_a_cameras_field_is_trusted_less_than_the_part_that_was_validated(camera):
    near = (torch.arange(16) < 14).float().expand(16, 16)
    weights = torch.stack([near, 1 - near])
    field = deblur.VaryingBlur([DISK, "disk:radius=7"], weights, camera.grey.shape)
    image = camera.jpeg(camera.shoot(camera.grey, DISK), 85)
    one, many = (camera.diagnose(image, blur).noises[0].kernel_error for blur in (DISK, field))
    assert many > 1.3 * one > 0
