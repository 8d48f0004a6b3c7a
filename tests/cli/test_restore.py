import errno
import os

import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image
from scipy import ndimage

import deblur
from deblur.files.images import read_pages

KERNEL = ("--kernel", "box:size=3")


def pixels(path):
    return read_pages(path)[0].interleaved()


def test_writes_beside_the_input_and_replaces_only_when_told(cli, photo):
    target = photo.with_name("photo-restored.png")
    assert cli("restore", photo, *KERNEL, "--preview").status == 0
    first = pixels(target)
    with pytest.warns(UserWarning, match="less blurred"):  # The photograph is sharp.
        np.testing.assert_array_equal(first, deblur.restore(pixels(photo), "box:size=3").image)
    assert photo.with_name("photo-restored-preview.png").exists()
    assert cli("restore", photo, *KERNEL, "--prior", "tv").refused("--overwrite")
    assert cli("restore", photo, *KERNEL, "--solver", "lopez", "--overwrite").status == 0
    assert not np.array_equal(pixels(target), first)


def test_a_crop_is_that_part_of_the_whole(cli, photo, tmp_path):
    assert cli("restore", photo, *KERNEL, "--crop", "8,4,20,30").status == 0
    assert cli("restore", photo, *KERNEL).status == 0
    (crop,) = tmp_path.glob("*crop*")
    np.testing.assert_allclose(
        pixels(crop), pixels(tmp_path / "photo-restored.png")[4:34, 8:28], atol=1
    )


def test_every_page_of_a_twelve_bit_stack_is_restored(cli, face, tmp_path):
    sharp = (face.numpy() * 4095).astype(np.uint16)
    blurred = ndimage.uniform_filter(sharp, (1, 3, 3))
    tifffile.imwrite(tmp_path / "stack.tif", blurred, photometric="minisblack")
    assert cli("restore", "stack.tif", *KERNEL).status == 0
    restored = tifffile.imread(tmp_path / "stack-restored.tif")
    assert restored.dtype == np.uint16
    errors = [np.abs(each - sharp.astype(float)).mean((1, 2)) for each in (restored, blurred)]
    assert (errors[0] < 0.7 * errors[1]).all()


def test_alpha_passes_through(cli, photo, tmp_path):
    original = np.dstack((pixels(photo), pixels(photo)[::-1, :, 0]))
    Image.fromarray(original).save(photo)
    assert cli("restore", photo, *KERNEL, "-o", "out.webp").status == 0
    np.testing.assert_array_equal(pixels(tmp_path / "out.webp")[..., 3], original[..., 3])


def test_masked_and_transparent_pixels_come_back_and_disturb_nothing(cli, astronaut, tmp_path):
    blurred = ndimage.uniform_filter(astronaut[1, 60:124, 190:254].numpy() * 255, 3).astype("u1")
    valid = np.ones(blurred.shape, bool)
    valid[20:30, 25:45] = False
    spoilt = np.where(valid, blurred, np.random.default_rng(0).integers(0, 255, valid.shape, "u1"))
    alpha = valid * np.uint8(255)
    files = {
        "clean": blurred,
        "spoilt": spoilt,
        "clear": np.dstack((spoilt, alpha)),
        "labels": valid.astype("u1"),
        "strokes": np.dstack((0 * alpha, ~alpha)),
    }
    for name, values in files.items():
        Image.fromarray(values).save(tmp_path / f"{name}.png")
    assert cli("restore", "clean.png", *KERNEL, "--no-linear").status == 0
    for source in (
        ["spoilt.png", "--mask=labels.png"],
        ["spoilt.png", "--mask=strokes.png"],
        ["clear.png"],
    ):
        ran = cli("restore", *source, *KERNEL, "--no-linear", "-o", "out.png", "--overwrite")
        assert "200 masked or transparent pixels kept" in ran.out
        result = np.atleast_3d(pixels(tmp_path / "out.png"))[..., 0].astype(int)
        np.testing.assert_array_equal(result[~valid], spoilt[~valid])
        assert np.abs(result - pixels(tmp_path / "clean-restored.png"))[valid].mean() < 1


def test_says_what_it_diagnosed_and_warns_of_a_suspect_kernel(cli, photo, tmp_path):
    np.save(tmp_path / "bead.npy", np.pad(deblur.load_kernel("gaussian:sigma=1"), 4) + 0.01)
    ran = cli("restore", photo, "--kernel", "bead.npy", "--linear")
    assert all(words in ran.out for words in ("kernel 7×7", "noise", "in linear light"))
    assert all(words in ran.err for words in ("warning", "subtracted the pedestal"))


def test_a_region_can_be_forced_and_previewed(cli, tmp_path):
    Image.fromarray(skimage.data.camera()[100:200, 200:300]).save(tmp_path / "sharp.png")
    assert "left unchanged: the image is sharp" in cli("restore", "sharp.png", "-o", "a.png").out
    ran = cli("restore", "sharp.png", "--region", "10,20,64,64", "--force", "--preview")
    assert "forced" in ran.out
    assert (tmp_path / "sharp-restored-preview.png").exists()
    assert cli("restore", "sharp.png", "--region", "10,20", "-o", "b.png").refused("--region")
    assert cli("restore", "sharp.png", "--kernel", "light:x=4", "-o", "b.png").refused("light:x=")


def test_noise_in_levels_gets_a_warning_with_the_fraction(cli, photo):
    command = "restore", photo, *KERNEL, "--prior", "tv", "--overwrite", "--noise"
    assert "5 levels of 255, give 0.02" in cli(*command, 5).err
    assert "levels of" not in cli(*command, 0.02).err


def test_a_newcomer_is_shown_the_way(cli, photo):
    assert cli("photo.png").refused("deblur restore photo.png")
    assert cli("sharpen", photo).refused("No such command", "--help")
    assert cli("restore", photo, "-x").refused(". See --help")
    assert cli("restore", "-h").out == cli("restore", "--help").out != ""


def test_says_when_it_changes_nothing(cli, photo):
    Image.fromarray(pixels(photo)).save(source := photo.with_suffix(".jpg"))
    assert "left unchanged" in cli("restore", source).out
    assert source.with_stem("photo-restored").read_bytes() == source.read_bytes()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.png"], "no image"),
        (["cut.png"], "truncated"),
        (["photo.png", "--kernel", "nan.npy"], "NaN"),
        (["photo.png", "--noise", "lots"], "poisson"),
        (["photo.png", "--gain", "2", "--noise", "0.01"], "photon counts"),
        (["photo.png", "--hdu", "1"], "FITS"),
        (["photo.png", "-o", "photo.png", "--overwrite"], "never overwritten"),
        (["photo.png", "-o", "link.png", "--overwrite"], "never overwritten"),
        (["photo.png", "-o", "out.gif"], ".png"),
        (["photo.png", "cut.png", "-o", "out.png"], "folder"),
        (["photo.png", "--crop", "1,2"], "left, top"),
        (["photo.png", "--crop", "40,0,20,20"], "outside"),
        (["photo.png", "--kernel", "box:size=99"], "larger than the image"),
        (["photo.png", "--kernel-size", "1"], "kernel size"),
        (["photo.png", "--save-kernel", "k.jpg"], "round"),
        (["photo.png", "--mask", "missing.png"], "no mask"),
        (["photo.png", "--mask", "small.npy"], "the mask is 9×9"),
        (
            ["photo.png", "--mask", "small.npy", "-o", "small.npy", "--overwrite"],
            "never overwritten",
        ),
        (["photo.png", "--weights", "cut.png"], "weights"),
        (["photo.png", "--prior", "tv", "--solver", "cq"], "instead"),
        (["photo.png", "--max-megapixels", "0.001"], "--max-megapixels"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(cli, photo, tmp_path, arguments, cause):
    (tmp_path / "cut.png").write_bytes(photo.read_bytes()[:500])
    (tmp_path / "link.png").hardlink_to(photo)
    np.save(tmp_path / "nan.npy", np.full((9, 9), np.nan))
    np.save(tmp_path / "small.npy", np.eye(9))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert cli("restore", *arguments).refused(cause)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [
        (OSError(errno.ENOSPC, "No space left"), 2, "No space left"),
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 2, "not enough memory"),
    ],
)
def test_a_full_disk_or_ctrl_c_leaves_no_partial_file(
    cli, photo, monkeypatch, failure, status, message
):
    def fail(descriptor):
        if os.fstat(descriptor).st_size > 1000:
            raise failure

    monkeypatch.setattr(os, "fsync", fail)
    ran = cli("restore", photo, *KERNEL, "--save-kernel", "k.csv")
    assert ran.status == status
    assert message in ran.err
    assert list(photo.parent.iterdir()) == [photo]
