"""What phones and cameras write, read back by libultrahdr, libheif, Little CMS and LibRaw."""

import io
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import rawpy
import tifffile
from PIL import Image, ImageCms
from scipy import ndimage

from deblur.files import images
from deblur.files.formats.boxes import Box
from deblur.files.formats.motion_photo import clip_in
from deblur.files.gain_map import APPLES_KIND, GainMap
from deblur.files.metadata import icc
from deblur.files.page import Page
from tests.files.test_raw import QUICK, encoded, light_of, rationals, write_dng

Y, X = np.mgrid[0:1:48j, 0:1:64j]
RAMPS = np.dstack([0.1 + 0.4 * Y, 0.1 + 0.5 * X, 0.2 + 0 * X])
CLIP = bytes(Box(b"ftyp", b"mp42\0\0\0\0")) + bytes(Box(b"mdat", bytes(range(256))))
INNER = np.s_[4:-4, 4:-4]


def hdr_of(path):
    return imagecodecs.ultrahdr_decode(Path(path).read_bytes())[..., :3].astype(float)


def seen(path):
    """As a colour-managed viewer on an sRGB screen shows it."""
    with Image.open(path) as picture:
        if profile := picture.info.get("icc_profile"):
            screen = ImageCms.createProfile("sRGB")
            picture = ImageCms.profileToProfile(picture, io.BytesIO(profile), screen, 1, "RGB")
        return np.asarray(picture.convert("RGB")) / 255


@pytest.fixture
def ultra_hdr(tmp_path):
    light = np.dstack([0.2 + 5 * X * Y] * 3 + [np.ones_like(X)]).astype("f2")
    (tmp_path / "a.jpg").write_bytes(imagecodecs.ultrahdr_encode(light) + CLIP)
    return tmp_path / "a.jpg"


def test_ultra_hdr_stays_as_bright_and_keeps_its_clip(cli, ultra_hdr):
    assert "dropped" not in cli("restore", "a.jpg", "-o", "b.jpg", *QUICK).err
    np.testing.assert_allclose(hdr_of("b.jpg")[INNER], hdr_of("a.jpg")[INNER], 0.1, 0.03)
    assert Path("b.jpg").read_bytes().endswith(CLIP)
    with Image.open("b.jpg") as picture:
        assert f'Item:Length="{len(CLIP)}"'.encode() in picture.info["xmp"]
    assert images.read_pages(Path("b.jpg"))[0].gain_map.iso


def test_a_clip_is_cut_after_its_last_box_but_never_before():
    index, unknown = bytes(Box(b"moov", b"index")), bytes(Box(b"sidx", b"1234"))
    for clip, trailer in ((CLIP + index, b"\0\0\1\0SEFT"), (CLIP + unknown + index, b"")):
        data = b"picture" + clip + trailer
        assert data[clip_in(data)] == clip


def test_a_crop_takes_its_part_of_the_gain_map_and_no_clip(cli, ultra_hdr):
    assert "clip" in cli("restore", "a.jpg", "-o", "b.jpg", "--crop", "32,16,32,32", *QUICK).err
    np.testing.assert_allclose(hdr_of("b.jpg")[INNER], hdr_of("a.jpg")[16:, 32:][INNER], 0.1, 0.03)
    assert CLIP not in Path("b.jpg").read_bytes()


def test_a_gain_map_is_turned_with_its_picture(ultra_hdr, tmp_path):
    images.write_pages(tmp_path / "b.jpg", [images.read_pages(ultra_hdr)[0].upright(6)])
    expected = np.rot90(hdr_of(ultra_hdr), -1)
    np.testing.assert_allclose(hdr_of(tmp_path / "b.jpg"), expected, 0.1, 0.03)


def test_an_iso_gain_map_passes_through_heic(cli, ultra_hdr):
    for source, target in (("a.jpg", "b.heic"), ("b.heic", "c.jpg")):
        assert "dropped" not in cli("restore", source, "-o", target, *QUICK).err
    assert len(pillow_heif.open_heif("b.heic")) == 1
    np.testing.assert_allclose(hdr_of("c.jpg")[INNER], hdr_of("a.jpg")[INNER], 0.25, 0.03)
    assert Path("c.jpg").read_bytes().endswith(CLIP)


def test_apples_gain_map_is_an_auxiliary_image_to_libheif(cli, tmp_path):
    gain_map = GainMap(np.uint8(255 * X * Y)[::2, ::2], is_apples=True)
    images.write_pages(tmp_path / "a.heic", [Page.of(np.uint8(255 * RAMPS), gain_map=gain_map)])
    assert cli("restore", "a.heic", "-o", "b.heic", *QUICK).err == ""
    result = pillow_heif.open_heif("b.heic")
    (number,) = result.info["aux"][APPLES_KIND.decode()]
    np.testing.assert_allclose(np.array(result.get_aux_image(number)), gain_map.samples, atol=4)


@pytest.mark.parametrize(("code", "paper"), [(16, 0.5807), (18, 0.75)], ids=["PQ", "HLG"])
def test_hdr_in_a_jpeg_has_white_paper_and_can_shine_again(tmp_path, code, paper):
    samples = np.where(X < 0.5, paper, 0.7518 if code == 16 else 1)  # Of 203 and 1000 nits.
    page = Page.of(np.uint16(1023 * np.dstack([samples] * 3)), bits=10, cicp=(9, code))
    images.write_pages(tmp_path / "a.jpg", [page])
    assert 0.82 < seen(tmp_path / "a.jpg")[20, 10].mean() < seen(tmp_path / "a.jpg")[20, 50].mean()
    np.testing.assert_allclose(hdr_of(tmp_path / "a.jpg")[20, [10, 50], 1], [1, 4.93], 0.06)


@pytest.mark.parametrize("suffix", [".jpg", ".tif", ".webp", ".bmp", ".avif"])
def test_primaries_that_only_a_code_states_are_honoured(tmp_path, suffix):
    to_p3 = np.array([[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]])
    page = Page.of(np.uint8(255 * encoded(RAMPS @ to_p3.T) + 0.5), cicp=(12, 13))
    assert images.write_pages(tmp_path / f"a{suffix}", [page]) == []
    assert np.abs(seen(tmp_path / f"a{suffix}") - encoded(RAMPS)).mean() < 0.005


def test_a_grey_profile_in_lab_is_honoured_where_grey_is_stored_as_rgb(tmp_path):
    profile = icc.srgb_profile(is_grey=True, is_linear=True)
    page = Page.of(np.uint8(255 * X), icc_profile=profile[:20] + b"Lab " + profile[24:])
    images.write_pages(tmp_path / "a.webp", [page])
    light = np.where(X > 0.08, ((X + 0.16) / 1.16) ** 3, X / 9.033)
    np.testing.assert_allclose(seen(tmp_path / "a.webp")[..., 1], encoded(light), atol=0.012)


def test_avif_is_read_upright_and_deep(cli):
    (exif := Image.Exif())[274] = 6
    Image.fromarray(np.uint8(255 * RAMPS)).save("a.avif", quality=100, exif=exif)
    assert cli("restore", "a.avif", *QUICK).status == 0
    assert np.abs(seen("a-restored.avif") - np.rot90(RAMPS, -1)).mean() < 0.01
    deep = np.uint16(1023 * RAMPS)
    Path("b.avif").write_bytes(imagecodecs.avif_encode(deep, 100, bitspersample=10))
    (page,) = images.read_pages(Path("b.avif"))
    np.testing.assert_allclose(page.pixels / page.full_scale, RAMPS, atol=0.003)


def test_a_sound_file_of_another_format_is_refused_by_its_name(cli):
    Path("a.jxl").write_bytes(imagecodecs.jpegxl_encode(np.uint8(255 * RAMPS)))
    assert cli("restore", "a.jxl").refused("JPEG XL is not")


def test_a_baseline_exposure_brightens_and_loses_no_highlight(cli, tmp_path):
    scene = RAMPS / 8
    scene[:, 32:] = (0.3 + 0.6 * Y)[:, 32:, None]
    write_dng(tmp_path / "a.dng", scene, tags=[rationals(50730, 3)])
    light = light_of(tmp_path / "a.dng")
    np.testing.assert_allclose(light[4:-4, 4:26], RAMPS[4:-4, 4:26], atol=0.006)
    assert (np.diff(light[4:-4, 50, 1]) > 0).all()


def opcode(code, body):
    return struct.pack(">5I", 1, code, 0x01030000, 0, len(body)) + body


@pytest.mark.parametrize("kind", ["map", "radial"])
def test_lens_shading_is_made_up_for(tmp_path, kind):
    if kind == "map":
        head = struct.pack(">10I4dI", 0, 0, 48, 64, 0, 1, 1, 1, 2, 2, 1, 1, 0, 0, 1)
        code, data, gain = (
            51009,
            opcode(9, head + struct.pack(">4f", 1, 2, 1.5, 2.5)),
            1 + X + Y / 2,
        )
    else:
        squares = (np.hypot(63 * X - 31.5, 47 * Y - 23.5) / np.hypot(31.5, 23.5)) ** 2
        code, data = 51022, opcode(3, struct.pack(">7d", 0.5, 1, 0, 0, 0, 0.5, 0.5))
        gain = 1 + squares / 2 + squares**2
    path = write_dng(tmp_path / "a.dng", RAMPS / gain[..., None], tags=[(code, 7, len(data), data)])
    np.testing.assert_allclose(light_of(path)[INNER], RAMPS[INNER], 0.012)
    assert images.write_pages(tmp_path / "a.tif", images.read_pages(path)) == []


def test_a_users_crop_is_applied(tmp_path):
    path = write_dng(tmp_path / "a.dng", X, tags=[rationals(51125, (0.25, 0.5, 1, 0.75), 5)])
    np.testing.assert_allclose(light_of(path)[..., 0], X[12:, 32:48], atol=2e-4)


def test_noise_below_black_still_counts(tmp_path):
    path = write_dng(tmp_path / "a.dng", np.full((96, 96, 3), 0.001), noise=0.002)
    np.testing.assert_allclose(light_of(path).mean((0, 1)), 0.001, 0.3)


def test_restoring_a_noisy_shadow_does_not_brighten_it(cli, tmp_path):
    scene = np.full((96, 160, 3), 0.001)
    scene[:, :64] = 0.2
    write_dng(tmp_path / "a.dng", scene, noise=0.002)
    assert cli("restore", "a.dng", "--kernel", "box:size=3", "--prior", "tv").status == 0
    shadow = light_of(tmp_path / "a-restored.tif")[8:-8, 80:-8]
    np.testing.assert_allclose(shadow.mean((0, 1)), 0.001, 0.3)


def test_a_colour_outside_srgb_survives(cli, tmp_path):
    green = np.array([-0.08, 0.5, -0.02])
    write_dng(tmp_path / "a.dng", green * (0.5 + X[..., None] / 2))
    assert cli("restore", "a.dng", *QUICK).status == 0
    with tifffile.TiffFile("a-restored.tif") as tiff:
        values, profile = tiff.asarray() / 65535, tiff.pages[0].iccprofile
    light = icc.transformed(values, profile, icc.srgb_profile(is_linear=True))
    np.testing.assert_allclose(light[24, 32], 0.754 * green, atol=0.005)


def test_a_jpeg_is_as_bright_as_the_cameras_preview(cli, tmp_path):
    write_dng(tmp_path / "a.dng", RAMPS / 4, preview=np.uint8(255 * encoded(RAMPS)))
    assert cli("restore", "a.dng", "-o", "a.jpg", *QUICK).status == 0
    assert np.abs(seen("a.jpg") - encoded(RAMPS)).mean() < 0.015


@pytest.mark.parametrize(
    ("samples", "white", "storage"),
    [
        (
            np.uint16(4095 * X),
            4095,
            {"compression": 52546, "tile": (32, 32), "compressionargs": {"lossless": True}},
        ),
        (np.float32(4 * X), 1, {"compression": "zlib", "predictor": 3}),
    ],
    ids=["JPEG XL", "floats"],
)
def test_newer_kinds_of_dng_are_read(tmp_path, samples, white, storage):
    tags = [(50706, "B", 4, (1, 7, 0, 0)), (50717, "H", 1, white), (50708, "s", 0, "Pinhole One")]
    tifffile.imwrite(tmp_path / "a.dng", samples, extratags=tags, **storage)
    with tifffile.TiffFile(tmp_path / "a.dng", mode="r+") as tiff:
        tiff.pages[0].tags[262].overwrite(34892)
    is_dim = samples / white < 0.7
    light = light_of(tmp_path / "a.dng")[..., 0]
    np.testing.assert_allclose(light[is_dim], (samples / white)[is_dim], atol=0.001)
    assert b"Pinhole\0" in images.read_pages(tmp_path / "a.dng")[0].exif


@pytest.mark.parametrize("source", ["raw", "jpeg", "burst"])
def test_libraw_reads_the_linear_dng_as_the_scene(cli, tmp_path, face, source):
    scene = 0.05 + 0.6 * ndimage.gaussian_filter(face.permute(1, 2, 0).numpy(), (2, 2, 0))
    write_dng(tmp_path / "a.dng", scene, tags=[rationals(50730, 1)])
    Image.fromarray(np.uint8(255 * encoded(scene) + 0.5)).save(
        "a.png", icc_profile=icc.srgb_profile()
    )
    command = {
        "raw": ("restore", "a.dng", *QUICK),
        "jpeg": ("restore", "a.png", *QUICK),
        "burst": ("merge", "a.dng", write_dng(tmp_path / "c.dng", scene), "--effort", "quick"),
    }[source]
    assert cli(*command, "-o", "b.dng").status == 0
    with rawpy.imread("b.dng") as raw:
        light = raw.postprocess(
            use_camera_wb=True,
            no_auto_bright=True,
            gamma=(1, 1),
            output_bps=16,
            adjust_maximum_thr=0,
        )
    assert np.abs(light / 65535 - scene)[INNER].mean() < 0.005
    with tifffile.TiffFile("b.dng") as tiff:
        over, under = tiff.pages[0].tags["BaselineExposure"].value
    assert over / under == (source != "jpeg")
