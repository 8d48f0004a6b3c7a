"""Raw files, as DNGs made of a known scene by a simulated camera."""

import io
import struct
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps
from PIL.ExifTags import IFD, Base
from scipy import ndimage

from deblur import InputError
from deblur.batch.pages import FileSource
from deblur.diagnosis.diagnose import diagnose
from deblur.files import images
from deblur.files.given import loaded
from deblur.files.metadata.icc import srgb_profile
from deblur.ground.options import Options

BLACK, WHITE = 512, 15000
QUICK = ("--kernel", "box:size=3", "--prior", "tv")
SRGB_TO_XYZ = np.array(
    [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
)
NEUTRAL = np.array([0.5, 1, 0.625])
SRGB_TO_SENSOR = NEUTRAL[:, None] * [[0.7, 0.25, 0.05], [0.1, 0.75, 0.15], [0.03, 0.27, 0.7]]


def encoded(light):
    light = np.clip(light, 0, 1)
    return np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def decoded(stored):
    return np.where(stored < 0.04045, stored / 12.92, ((stored + 0.055) / 1.055) ** 2.4)


def rationals(code, values, kind=10):
    pairs = [n for value in np.ravel(values) for n in (round(value * 10_000), 10_000)]
    return code, kind, len(pairs) // 2, pairs


def write_dng(path, scene, orientation=1, saturation=WHITE, noise=0.0, tags=(), preview=None):
    """A thumbnail, and below it an RGGB mosaic; of a grey scene, a monochrome sensor's samples."""
    own = [(50714, "H", 1, BLACK), (50717, "H", 1, WHITE), *tags]
    shared = [(50706, "B", 4, (1, 4, 0, 0)), (271, "s", 0, "Pinhole"), (272, "s", 0, "One")]
    shared += [(274, "H", 1, orientation), (34855, "H", 1, 800), rationals(33434, 0.02, 5)]
    if scene.ndim == 3:
        rows, columns = np.indices(scene.shape[:2])
        scene = (scene @ SRGB_TO_SENSOR.T)[rows, columns, rows % 2 + columns % 2]
        own += [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
        shared += [rationals(50721, SRGB_TO_SENSOR @ np.linalg.inv(SRGB_TO_XYZ))]
        shared += [rationals(50728, NEUTRAL, 5), (50778, "H", 1, 21)]
    scene = scene + np.random.default_rng(0).normal(0, noise, scene.shape)
    samples = (BLACK + scene * (WHITE - BLACK)).clip(0, saturation).round().astype("u2")
    with tifffile.TiffWriter(path) as tiff:
        thumbnail = np.zeros((8, 8, 3), "u1") if preview is None else preview
        tiff.write(thumbnail, subfiletype=1, subifds=1, extratags=shared, metadata=None)
        tiff.write(samples, extratags=own, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        page = tiff.pages[0].pages[0]
        page.tags[262].overwrite(32803 if 33422 in page.tags else 34892)
    return path


@pytest.fixture
def ramps():
    rows, columns = np.mgrid[0.1:0.5:32j, 0.1:0.8:48j]
    return np.dstack([rows, columns, np.full_like(rows, 0.2)])


def light_of(path):
    (page,) = images.read_pages(path)
    return decoded(page.pixels / 65535)


def test_the_light_of_the_scene_comes_back(tmp_path, ramps):
    light = light_of(write_dng(tmp_path / "a.dng", ramps))
    np.testing.assert_allclose(light[3:-3, 3:-3], ramps[3:-3, 3:-3], atol=0.002)


def test_a_monochrome_sensor_gives_grey_whatever_the_files_name(tmp_path, ramps):
    light = light_of(write_dng(tmp_path / "a.tif", ramps[..., 1]))
    np.testing.assert_allclose(light, ramps[..., 1:2], atol=2e-4)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_it_is_turned_as_pillow_would(tmp_path, ramps, orientation):
    picture = Image.fromarray(ramps.sum(2).astype("f4") / 2)
    write_dng(tmp_path / "a.dng", np.asarray(picture), orientation)
    picture.getexif()[Base.Orientation] = orientation
    expected = ImageOps.exif_transpose(picture)
    np.testing.assert_allclose(light_of(tmp_path / "a.dng")[..., 0], expected, atol=2e-4)


def test_the_cameras_crop_is_applied_and_its_corrections_are_warned_of(tmp_path, ramps):
    area = [(50829, "I", 4, (2, 2, 32, 48)), (50719, "I", 2, (4, 2)), (50720, "I", 2, (40, 26))]
    path = write_dng(
        tmp_path / "a.dng",
        ramps[..., 1] * ramps[..., 0],
        tags=[*area, (51022, 7, 20, struct.pack(">5I", 1, 1, 0, 1, 0))],
    )
    np.testing.assert_allclose(light_of(path)[..., 0], ramps[4:30, 6:46, :2].prod(2), atol=2e-4)
    (loss,) = images.write_pages(tmp_path / "a.tif", images.read_pages(path))
    assert "not applied" in loss


@pytest.mark.parametrize("saturation", [WHITE, 13500])
def test_highlights_are_neutral_and_known_to_be_clipped(tmp_path, ramps, saturation):
    ramps[8:24, 8:24] = 5
    path = write_dng(tmp_path / "a.dng", ramps, saturation=saturation, noise=0.001)
    light, level = light_of(path), (saturation - BLACK) / (WHITE - BLACK)
    np.testing.assert_allclose(light[11:21, 11:21], level, atol=0.002)
    np.testing.assert_allclose(light[3:-3, 30:40], ramps[3:-3, 30:40], atol=0.02)
    options = loaded(Options(kernel="box:size=3"))
    with images.opened(path) as stack:
        _, image = FileSource.of(stack, options).read([0])
    found = diagnose(image, options)
    clipped = found.clipping.brighter(found.levels.normalised(image.read(image.whole)))
    assert clipped[:, 11:21, 11:21].all()
    assert not clipped[:, :, 30:40].any()
    assert found.linear


def test_a_blurred_shot_becomes_a_sharper_tiff_with_its_exif(cli, tmp_path, face):
    scene = decoded(face.permute(1, 2, 0).numpy()[:64, :80]) * 0.6
    blurred = ndimage.uniform_filter(scene, (5, 5, 1))
    write_dng(tmp_path / "a.dng", blurred, orientation=6, noise=0.0005)
    ran = cli("restore", "a.dng", "--kernel", "box:size=5", "--prior", "tv")
    assert (ran.status, ran.err, "in linear light" in ran.out) == (0, "", True)
    result = tifffile.imread("a-restored.tif")
    assert (result.dtype, result.shape) == (np.uint16, (80, 64, 3))
    before, after = (
        np.square(each - encoded(scene))[4:-4, 4:-4].mean()
        for each in (encoded(blurred), np.rot90(result) / 65535)
    )
    assert after < before / 2
    with Image.open("a-restored.tif") as picture:
        exif = picture.getexif()
        shot = exif.get_ifd(IFD.Exif)
        assert picture.info["icc_profile"] == srgb_profile()
    assert (exif[Base.Make], exif[Base.Model], exif.get(Base.Orientation, 1)) == (
        "Pinhole",
        "One",
        1,
    )
    assert (shot[Base.ISOSpeedRatings], float(shot[Base.ExposureTime])) == (800, 0.02)


@pytest.mark.parametrize("method", [(), ("--prior", "positive", "--iterations", 2)])
def test_a_jpeg_looks_right_even_without_its_profile(cli, tmp_path, ramps, method):
    write_dng(tmp_path / "a.dng", ramps, noise=0.001)
    assert cli("restore", "a.dng", "-o", "a.jpg", *QUICK, *method).status == 0
    with Image.open("a.jpg") as picture:
        assert abs(np.asarray(picture) - 255 * encoded(ramps)).mean() < 2
        assert picture.getexif()[Base.Make] == "Pinhole"


def test_a_measurement_is_made_and_kept_in_linear_light(cli, tmp_path, ramps):
    write_dng(tmp_path / "a.dng", ramps, noise=0.001)
    assert cli("restore", "a.dng", *QUICK[:2], "--iterations", 2).status == 0
    with tifffile.TiffFile("a-restored.tif") as tiff:
        assert abs(tiff.asarray() / 65535 - ramps).mean() < 0.005
        assert tiff.pages[0].iccprofile == srgb_profile(is_linear=True)


@pytest.mark.parametrize("is_linear", [False, True])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_little_cms_reads_the_profiles_as_they_are_meant(mode, is_linear):
    stored = np.random.default_rng(0).integers(0, 256, (16, 16, 3), "u1")
    picture = Image.fromarray(stored).convert(mode)
    profile = io.BytesIO(srgb_profile(mode == "L", is_linear))
    exactly = {"outputMode": "RGB", "flags": ImageCms.Flags.NOOPTIMIZE}
    seen = ImageCms.profileToProfile(picture, profile, ImageCms.createProfile("sRGB"), **exactly)
    values = np.asarray(picture.convert("RGB")) / 255
    np.testing.assert_allclose(seen, 255 * (encoded(values) if is_linear else values), atol=1.5)


def test_a_folder_takes_raw_files_and_knows_their_results(cli, tmp_path, ramps):
    write_dng(tmp_path / "a.DNG", ramps)
    tifffile.imwrite("a.tif", ramps[..., 0].T.astype("f4"))
    assert "2 restored" in cli("restore", ".", *QUICK).out
    assert tifffile.imread("a-restored.tif").ndim == 2
    assert tifffile.imread("a-restored-2.tif").ndim == 3
    assert "Skipping 2" in cli("restore", ".", *QUICK).out


def test_bad_raw_files_get_one_line(tmp_path, ramps, capfd):
    path = write_dng(tmp_path / "a.dng", ramps)
    with pytest.raises(InputError, match="above the limit"):
        images.read_pages(path, max_megapixels=0.001)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="past the end"):
        images.read_pages(path)
    path.write_bytes(bytes(5000))
    with pytest.raises(InputError, match="LibRaw cannot read"):
        images.read_pages(path)
    assert capfd.readouterr().err == ""


def test_a_panasonic_file_that_is_cut_short_is_refused(tmp_path):
    # The version, width, height, bits, maker, model, and where the samples begin.
    entries = [(1, 7, 4, 0x30313330), (2, 3, 1, 280), (3, 3, 1, 256), (10, 3, 1, 12)]
    entries += [(271, 2, 10, 200), (272, 2, 6, 210), (280, 4, 1, 4096)]
    rows = b"".join(struct.pack("<HHII", *entry) for entry in entries)
    head = (b"IIU\0\x08\0\0\0\7\0" + rows).ljust(200, b"\0") + b"Panasonic\0DMC-X"
    (path := tmp_path / "a.rw2").write_bytes(head.ljust(4096 + 280 * 256 * 16 // 14, b"\0"))
    assert images.read_pages(path)[0].size == (280, 256)
    path.write_bytes(path.read_bytes()[:40_000])
    with pytest.raises(InputError, match="damaged"):
        images.read_pages(path)


def test_without_the_extra_one_line_names_it(cli, tmp_path, ramps, photo, monkeypatch):
    write_dng(tmp_path / "a.dng", ramps)
    monkeypatch.setitem(sys.modules, "rawpy", None)
    assert cli("restore", "a.dng").refused("[raw]")
    ran = cli("restore", ".", *QUICK)
    assert (ran.status, ran.out.count("[raw]")) == (0, 1)
