"""Frames check one another: what is not the scene's goes, and what is stays."""

import numpy as np
import pytest
import skimage.color
import skimage.data
import torch
from astropy.io import fits
from PIL import Image
from scipy import ndimage

import deblur

CAMERA = skimage.data.camera() / 255
SCENE = CAMERA[60:220, 150:310]
Y, X = np.indices((128, 128))


def noisy(images, noise):
    return np.float32(images + np.random.default_rng(0).normal(0, noise, np.shape(images)))


def drifting(count=5, noise=0.01):
    return noisy([CAMERA[60 + 2 * n :, 150 - 3 * n :][:160, :160] for n in range(count)], noise)


def psnr(image, truth, where=np.s_[14:-14, 14:-14]):
    return -10 * np.log10(np.mean((image - truth)[where] ** 2))


def quick(frames, **options):
    return deblur.merge(frames, effort="quick", **options).image


def stars(down=0.0, along=0.0):
    spots = np.random.default_rng(1).uniform((0, 0, 0.1), (128, 128, 0.6), (40, 3))
    return 0.08 + sum(
        height * np.exp(-((Y - y - down) ** 2 + (X - x - along) ** 2) / 4) for y, x, height in spots
    )


@pytest.mark.parametrize("guilty", [0, 2])
def test_what_one_frame_alone_shows_is_rejected(guilty):
    frames = noisy([stars(n, -1.5 * n) for n in range(5)], 0.005)
    frames[guilty] += 0.3 * np.exp(-((Y - 0.4 * X - 30) ** 2) / 3)
    frames[guilty, 100, 30] += 0.7
    assert np.abs(quick(frames) - stars())[10:-10, 10:-10].max() < 0.04


def test_a_wire_that_only_the_sharp_frame_resolves_is_kept():
    scene = SCENE.copy()
    scene[12] -= 0.3
    frames = noisy([scene, *(ndimage.gaussian_filter(scene, s) for s in (2.5, 3, 3.5))], 0.004)
    assert np.abs(quick(frames) - scene)[12, 110:150].mean() < 0.05


def test_stuck_pixels_go_and_the_stars_keep_their_flux():
    frames = noisy([stars(1.3 * n, -1.9 * n) for n in range(5)], 0.005)
    frames[:, *np.random.default_rng(2).integers(0, 128, (2, 40))] += 0.5
    error = (deblur.merge(frames, kind="measurement").image - stars())[12:-12, 12:-12]
    assert error.max() < 0.05
    assert abs(error.sum()) < 0.02 * (stars() - 0.08).sum()


def test_sharp_stars_on_a_tripod_are_not_taken_for_stuck_pixels():
    scene = stars()
    scene[20::25, 20::25] += 0.4
    merged = deblur.merge(noisy([scene] * 4, 0.005), kind="measurement").image
    assert np.abs(merged - scene).max() < 0.04


def test_bands_in_the_reference_are_removed():
    frames = drifting()
    frames[0] += np.random.default_rng(3).normal(0, 0.03, (160, 1))
    assert psnr(quick(frames), SCENE) > 37


@pytest.mark.parametrize(
    ("place", "efforts"),
    [(np.s_[72:200, 130:258], ("quick", "normal")), (np.s_[300:412, 100:212], ["quick"])],
    ids=["usual", "nine tenths clipped"],
)
def test_a_bracket_takes_shadows_from_the_bright_frame_and_lights_from_the_dark(place, efforts):
    scene = skimage.data.astronaut()[place] / 255
    light = skimage.color.rgb2xyz(scene)
    frames = noisy([skimage.color.xyz2rgb(gain * light) for gain in (1, 1 / 4, 4)], 0.012)
    frames[2][skimage.color.xyz2rgb(4 * light) == 1] = 1
    frames = frames.clip(0, 1)
    for effort in efforts:
        assert psnr(deblur.merge(frames, effort=effort).image, scene) > psnr(frames[0], scene) + 0.5


def test_a_walking_subject_is_followed_and_so_loses_noise_too():
    def scene(step):
        ground = skimage.data.brick()[:192, :224] / 255
        ground[50:146, 60 + 4 * step : 156 + 4 * step] = CAMERA[90:186, 190:286]
        return ground

    frames, inside = noisy([scene(n) for n in (0, 1, -1, 2)], 0.03), np.s_[62:134, 72:144]
    assert psnr(quick(frames), scene(0), inside) > psnr(frames[0], scene(0), inside) + 3


def planet(along):
    radius = np.hypot(Y - 60, X - along) / 16
    return 0.03 + 0.6 * (16 - 16 * radius).clip(0, 1) * (1 - 0.2 * np.sin(Y / 2) ** 2)


def test_a_small_planet_is_not_taken_for_its_own_blur():
    frames = noisy([ndimage.gaussian_filter(planet(30 + 14.3 * n), 1) for n in range(4)], 0.02)
    before = psnr(frames[0], planet(30))
    assert psnr(deblur.merge(frames, kind="photograph").image, planet(30)) > before + 2
    assert psnr(deblur.restore(frames[0], kind="photograph").image, planet(30)) > before - 0.3


def test_tensors_of_uint16_merge_as_arrays_do():
    frames = (65535 * drifting(3).clip(0, 1)).astype(np.uint16)
    merged = quick(torch.from_numpy(frames))
    assert merged.dtype == torch.uint16
    np.testing.assert_array_equal(merged.numpy(), quick(frames))


@pytest.mark.parametrize(
    "cards",
    [
        {"BAYERPAT": "RGGB"},
        {"BAYERPAT": "GRBG", "XBAYROFF": 1},
        {"BAYERPAT": "GBRG", "ROWORDER": "BOTTOM-UP"},
    ],
)
def test_bayer_frames_come_out_in_colour(cli, cards):
    scene = ndimage.gaussian_filter(SCENE, 1)[:128, :128, None] * [0.9, 0.6, 0.3]
    for n, frame in enumerate(noisy([scene[Y, X, Y % 2 + X % 2]] * 2, 0.002)):
        fits.writeto(f"{n}.fits", frame, fits.Header(cards))
    assert cli("merge", "0.fits", "1.fits", "-o", "out.fits").status == 0
    merged, header = fits.getdata("out.fits", header=True, memmap=False)
    assert psnr(np.moveaxis(merged, 0, 2), scene) > 36
    assert "BAYERPAT" not in header


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "burst").mkdir()
    for n, frame in enumerate(drifting(3)):
        Image.fromarray(np.uint8(255 * frame.clip(0, 1) + 0.5)).save(folder / f"{n}.png")
    return folder


def test_a_crop_is_that_part_of_the_whole(cli, folder):
    (folder / "0-restored.png").write_bytes((folder / "0.png").read_bytes())
    for name, crop in (("whole.png", ()), ("part.png", ("--crop", "20,30,64,48"))):
        assert "3 frames" in cli("merge", folder, "-o", name, "--effort", "quick", *crop).out
    with Image.open("whole.png") as whole, Image.open("part.png") as part:
        np.testing.assert_array_equal(whole.crop((20, 30, 84, 78)), part)
    assert cli("merge", folder, "-o", "x.png", "--crop", "150,0,64,48").refused("outside")


def test_a_frame_that_changes_during_the_run_is_refused(cli, folder, monkeypatch):
    monkeypatch.setattr("deblur.cli.interrupts.raise_if_pressed", (folder / "1.png").touch)
    assert cli("merge", folder, "-o", "out.png", "--effort", "quick").refused("changed")
    assert not list(folder.parent.glob("*out*"))
