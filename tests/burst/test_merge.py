import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage.metrics import peak_signal_noise_ratio
from skimage.transform import ProjectiveTransform, warp

import deblur
from deblur.burst.registration import Reference
from deblur.formation.raster import Raster

SCENE = skimage.data.camera()[60:300, 130:370] / 255
INNER = np.s_[40:-40, 40:-40]


def line(angle, length=11):
    return deblur.feasibility.kernels.parse_spec(f"motion:length={length},angle={angle}").numpy()


def shot(kernel=((1.0,),), noise=0.004, shift=(0, 0), scene=SCENE, seed=0):
    blurred = signal.fftconvolve(ndimage.shift(scene, shift, mode="reflect"), kernel, "same")
    return (blurred + np.random.default_rng(seed).normal(0, noise, scene.shape))[INNER].astype("f4")


def psnr(image, where=np.s_[12:-12, 12:-12]):
    return peak_signal_noise_ratio(SCENE[INNER][where], image[where].astype(float), data_range=1)


def raster(image):
    return Raster(image[None], 1.0, torch.device("cpu"))


def test_registration_finds_a_turn_perspective_and_exposure_under_blur():
    turn = np.radians(7)
    truth = np.array(
        [[np.cos(turn), -np.sin(turn), 21.3], [np.sin(turn), np.cos(turn), -17.6], [1e-4, 0, 1]]
    )
    moved = warp(SCENE, ProjectiveTransform(truth).inverse, order=3, mode="reflect")
    frame = Reference(raster(SCENE)).register(raster(0.6 * ndimage.gaussian_filter(moved, 1.5)))
    points = np.array([[60, 60], [180, 60], [60, 180], [180, 180]])
    errors = ProjectiveTransform(frame.homography.numpy())(points) - ProjectiveTransform(truth)(
        points
    )
    assert np.abs(errors).max() < 0.3
    greys = torch.tensor([[[0.2, 0.5, 0.8]]])
    torch.testing.assert_close(frame.exposed(0.6 * greys), greys, atol=0.02, rtol=0)


def test_accumulation_takes_each_direction_from_the_frame_that_kept_it():
    frames = [shot(line(angle), shift=(n, -2 * n), seed=n) for n, angle in enumerate((0, 60, 120))]
    merged = deblur.merge(frames, effort="quick")
    assert psnr(merged.image) > psnr(frames[0]) + 2
    assert min(merged.frame_weights) > 0.15
    assert sum(merged.frame_weights) == pytest.approx(1)
    assert merged.image.dtype == np.float32


@pytest.fixture(scope="module")
def mixed_burst():
    """A short noisy exposure; a long shaken one, crossed by a bright thing; and a ruined one."""
    crossed = SCENE.copy()
    crossed[150:175, 70:95] = 1
    frames = [
        shot(noise=0.04),
        shot(line(30), shift=(3, 2), scene=crossed, seed=1),
        shot(deblur.feasibility.kernels.disk(7).numpy(), noise=0.08, seed=2),
    ]
    return frames, deblur.merge(frames)


def test_a_short_noisy_exposure_and_a_long_shaken_one_help_each_other(mixed_burst):
    frames, merged = mixed_burst
    denoised = deblur.restore(frames[0], np.ones((1, 1)), noise=0.04).image
    with_true_kernel = deblur.restore(shot(line(30), seed=1), line(30)).image
    assert psnr(merged.image) > max(psnr(denoised) + 4, psnr(with_true_kernel) - 1)
    assert merged.frame_weights[2] < 0.05


def test_a_frames_kernel_is_found(mixed_burst):
    found, truth = mixed_burst[1].frame_kernels[1], line(30)
    match = signal.correlate(found, truth).max() / np.linalg.norm(found) / np.linalg.norm(truth)
    assert match > 0.85


def test_what_moved_leaves_no_ghost(mixed_burst):
    place = np.s_[105:140, 25:60]
    error = ndimage.gaussian_filter(mixed_burst[1].image - SCENE[INNER], 2)[place]
    assert np.abs(error).max() < 0.03


def test_frames_of_another_scene_or_size_are_left_out():
    other = shot(scene=skimage.data.coins()[:240, :240] / 255)
    frames = [other, shot(), shot(seed=1)[:-8], shot(shift=(4, 4), seed=2)]
    with pytest.warns(UserWarning, match="is left out") as told:
        merged = deblur.merge(frames, 1, effort="quick")
    assert ["scene" in str(each.message) for each in told] == [True, False]
    assert [weight > 0 for weight in merged.frame_weights] == [False, True, False, True]
    assert psnr(merged.image) > psnr(frames[1]) - 3


@pytest.mark.parametrize(
    ("frames", "reference", "words"),
    [
        ([SCENE], 0, "2 to 100"),
        ([SCENE] * 101, 0, "2 to 100"),
        (SCENE, 0, "list of images"),
        ([SCENE] * 2, 2, "reference"),
        ([SCENE[:9]] * 2, 0, "at least"),
        ([SCENE, SCENE * np.nan], 0, "frame 1 has NaN"),
    ],
)
def test_mistakes_are_named(frames, reference, words):
    with pytest.raises(ValueError, match=words):
        deblur.merge(frames, reference, effort="quick")


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "burst").mkdir()
    for n in range(3):
        exif = Image.Exif()
        exif[0x010E] = f"shot {n}"
        pixels = (255 * shot(shift=(0, 5 * n), seed=n).clip(0, 1)).round().astype(np.uint8)
        Image.fromarray(pixels).save(folder / f"${n}$.png", exif=exif)
    return folder


def test_the_command_keeps_the_references_geometry_and_metadata(cli, folder):
    arguments = "merge", folder, "-o", folder / "out.png", "--effort", "quick"
    assert cli(*arguments, "--preview", "--reference", folder / "$2$.png").status == 0
    assert (folder / "out-preview.png").exists()
    with Image.open(folder / "out.png") as merged, Image.open(folder / "$2$.png") as reference:
        assert merged.getexif()[0x010E] == "shot 2"
        assert np.abs(np.array(merged, float) - np.array(reference)).mean() < 2
    assert cli(*arguments).refused("exists")
    assert "3 frames" in cli(*arguments, "--preview", "--overwrite").out


def test_the_command_merges_the_pages_of_a_stack(cli, tmp_path):
    tifffile.imwrite("stack.tif", np.stack([shot(noise=0.02, seed=n) for n in range(5)]))
    assert cli("merge", "stack.tif", "-o", "out.tif", "--effort", "quick").status == 0
    assert psnr(tifffile.imread("out.tif")) > psnr(shot(noise=0.02)) + 2


def test_the_command_refuses_mistakes_before_any_work(cli, folder):
    first, second = folder / "$0$.png", folder / "$1$.png"
    assert cli("merge", first, second, "-o", second, "--overwrite").refused("is an input")
    assert cli("merge", first, "-o", "out.png").refused("2 to 100")
    assert cli("merge", folder, "-o", folder).refused("is a folder")
    assert cli("merge", folder, "-o", "new/out.png", "--reference", "4").refused("1 to 3")
    assert not (folder.parent / "new").exists()


@pytest.mark.parametrize("output", ["burst/$1$.png", "link/$1$.png", "burst/a.png"])
def test_a_frame_that_was_found_in_a_folder_is_never_overwritten(cli, folder, output):
    (folder.parent / "link").symlink_to(folder)
    (folder / "$0$.png").rename(folder / "a-preview.png")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert cli("merge", folder, "-o", output, "--overwrite", "--preview").refused("is an input")
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_earlier_merge_is_no_frame_until_another_picture_takes_its_name(cli, folder):
    quick = "--effort", "quick", "--overwrite"
    for name in ("one.png", "two.png"):
        assert "3 frames" in cli("merge", folder, "-o", folder / name, *quick).out
    (folder / "$0$.png").replace(folder / "one.png")
    assert cli("merge", folder, "-o", folder / "one.png", *quick).refused("is an input")
