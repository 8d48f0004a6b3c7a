"""Every kind of output opens in a library other than the one that encoded it, where there is one.

Only libheif reads HEIC, and only astropy FITS. tifffile is asked for a TIFF's axes alone.
"""

import logging
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import skimage.data
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image
from scipy import ndimage

SCENE = ndimage.gaussian_filter(skimage.data.camera()[100:140, 200:248], 1)
COLOUR = np.dstack([SCENE, SCENE // 2, 255 - SCENE])
FRAMES = np.stack([SCENE + 2 * n for n in range(4)])
SERIES = np.stack([FRAMES[:2], FRAMES[2:] // 2])
STACKS = ["tif", "ome.tif", "npy", "fits", "heic"]
PICTURES = [*STACKS, "png", "jpg", "webp", "bmp"]
SAME = ("--kernel", "box:size=1", "--prior", "tv", "--noise", 0.001)
QUICK = ("--effort", "quick")


def cube(path, data):
    world = WCS(naxis=data.ndim)
    world.wcs.ctype = ["RA---TAN", "DEC--TAN", *["TIME", "FREQ"][: data.ndim - 2]]
    world.wcs.crval = [10, 20, 3, 4][: data.ndim]
    science = fits.PrimaryHDU(data.astype("f4"), world.to_header())
    fits.HDUList([science, fits.ImageHDU(data, name="ERR")]).writeto(path)


def tiff(path, data, axes=None, **options):
    stated = {"axes": (axes or "TZYX")[-data.ndim :], "unit": "um", "PhysicalSizeX": 0.25}
    options = {"metadata": stated, "resolution": (4, 4)} | options
    tifffile.imwrite(path, data, photometric="minisblack", **options)


SOURCES = {
    "pages.tif": partial(tiff, metadata=None),
    "shaped.tif": tiff,
    "imagej.tif": partial(tiff, imagej=True, byteorder=">"),
    "one-directory.tif": partial(tiff, imagej=True, truncate=True),
    "a.ome.tif": tiff,
    "a.npy": np.save,
    "a.fits": cube,
}


@pytest.fixture(autouse=True)
def _no_reader_complains(caplog):
    yield
    assert [x.message for x in caplog.get_records("call") if x.levelno >= logging.WARNING] == []


def read_back(name):
    data = Path(name).read_bytes()
    match name.rpartition(".")[2]:
        case "tif":
            with tifffile.TiffFile(name) as file:
                (series,), count = file.series, len(file.pages)
            pages = [imagecodecs.tiff_decode(data, index=n) for n in range(count)]  # libtiff.
            return np.reshape(pages, series.shape)
        case "npy":
            return np.load(name)
        case "fits":
            with fits.open(name, memmap=False) as units:
                units.verify("exception")
                assert len({unit.shape for unit in units}) == 1
                assert WCS(units[0].header).naxis == units[0].data.ndim
                return units[0].data
        case "heic":
            return np.squeeze([np.array(each) for each in pillow_heif.open_heif(name)])
        case "png":
            with Image.open(name) as picture:
                return np.array(picture)
        case "csv" | "txt":
            return np.loadtxt(name, delimiter=",")
        case "npz":
            with np.load(name) as arrays:
                return arrays["kernels"][0]
        case codec:
            return getattr(imagecodecs, f"{codec.replace('jpg', 'jpeg')}_decode")(data)


def assert_shows(found, expected, levels=2):
    assert found.shape == expected.shape
    assert np.abs(found - expected.astype(float)).mean() < levels


@pytest.mark.parametrize("suffix", PICTURES)
@pytest.mark.parametrize("command", ["restore", "merge"])
def test_a_picture(cli, command, suffix):
    Image.fromarray(COLOUR).save("a.png")
    np.save("b.npy", COLOUR)
    source = "b.npy" if suffix == "png" else "a.png"  # An unchanged file would only be copied.
    inputs = (source, *SAME) if command == "restore" else ("a.png", "b.npy", *QUICK)
    assert cli(command, *inputs, "-o", f"out.{suffix}", "--dtype", "same").status == 0
    expected = np.moveaxis(COLOUR, 2, 0) if suffix == "fits" else COLOUR
    assert_shows(read_back(f"out.{suffix}"), expected)


@pytest.mark.parametrize("suffix", STACKS[:4])
@pytest.mark.parametrize("source", SOURCES)
def test_a_cropped_series(cli, source, suffix):
    SOURCES[source](source, SERIES)
    flags = "--crop", "3,2,20,16", "--dtype", "float32"
    assert cli("restore", source, *SAME, *flags, "-o", f"out.{suffix}").status == 0
    found, expected = read_back(f"out.{suffix}"), SERIES[..., 2:18, 3:23]
    has_axes = source != "pages.tif"
    assert_shows(found, expected if has_axes else expected.reshape(4, 16, 20))


@pytest.mark.parametrize("suffix", STACKS[:4])
@pytest.mark.parametrize("source", SOURCES)
def test_a_merged_stack(cli, source, suffix):
    SOURCES[source](source, FRAMES.reshape(SERIES.shape))
    reference = 1 + 2 * (suffix == "tif")
    assert cli("merge", source, *QUICK, "--reference", reference, "-o", f"o.{suffix}").status == 0
    assert_shows(read_back(f"o.{suffix}"), FRAMES[reference - 1])


@pytest.mark.parametrize("reference", [1, 3])
def test_a_merged_stack_keeps_its_scale_and_its_sky(cli, reference):
    for name in ("imagej.tif", "a.ome.tif", "a.fits"):
        SOURCES[name](name, FRAMES)
        flags = "--reference", reference, "--dtype", "float32", "-o", f"out-{name}"
        assert cli("merge", name, *QUICK, *flags).status == 0
        assert_shows(read_back(f"out-{name}"), FRAMES[reference - 1])
    with tifffile.TiffFile("out-imagej.tif") as file:
        assert (file.imagej_metadata["unit"], file.pages[0].resolution) == ("um", (4, 4))
    with tifffile.TiffFile("out-a.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["SizeZ"], pixels["Type"]) == (0.25, 1, "float")
    assert WCS(fits.getheader("out-a.fits")).wcs.crval.tolist() == [10, 20]


@pytest.mark.parametrize("suffix", STACKS)
def test_a_series_in_colour(cli, suffix):
    np.save("a.npy", series := np.stack([COLOUR, COLOUR[::-1]] * 2).reshape(2, 2, 40, 48, 3))
    assert cli("restore", "a.npy", *SAME, "--dtype", "same", "-o", f"b.{suffix}").status == 0
    expected = {"fits": np.moveaxis(series, -1, 2), "heic": series.reshape(4, 40, 48, 3)}
    assert_shows(read_back(f"b.{suffix}"), expected.get(suffix, series))


def test_a_palette_that_tifffile_described(cli):
    palette = np.tile(np.arange(256, dtype="u2") * 257, (3, 1))
    tifffile.imwrite("a.tif", SCENE, photometric="palette", colormap=palette)
    assert cli("restore", "a.tif", *SAME, "--dtype", "float32", "-o", "b.tif").status == 0
    assert_shows(read_back("b.tif"), np.dstack([SCENE] * 3))


def test_channels_are_not_mixed_as_frames(cli):
    tiff("a.tif", SERIES, "TCYX", imagej=True)
    assert cli("merge", "a.tif", "-o", "b.tif").refused("a.tif has 2 channels")


@pytest.mark.parametrize(
    ("shape", "suffix"),
    [
        *(((5, 3), suffix) for suffix in ("csv", "txt", "npz", *STACKS[:4])),
        *(((3, 5, 3), suffix) for suffix in STACKS[:4]),
    ],
)
def test_a_saved_kernel(cli, shape, suffix):
    kernel = np.random.default_rng(0).random(shape)
    kernel[tuple(n // 2 for n in shape)] = 9
    tifffile.imwrite("given.tif", kernel, photometric="minisblack")
    np.save("a.npy", FRAMES)
    flags = "--kernel", "given.tif", "--iterations", 1, "--save-kernel", f"k.{suffix}"
    assert cli("restore", "a.npy", *flags).status == 0
    np.testing.assert_allclose(read_back(f"k.{suffix}"), kernel / kernel.sum(), rtol=1e-6)
