import gzip
import re
import sys

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image
from scipy import ndimage

import deblur

QUICK = ("--kernel", "box:size=3", "--prior", "tv")
OPTICS = "widefield:na=0.8,wavelength=520,index=1.33"


@pytest.fixture(scope="module")
def series():
    """TZCYX."""
    random = np.random.default_rng(0)
    light = ndimage.gaussian_filter(
        2e4 * (random.random((2, 6, 2, 20, 24)) > 0.99), (0, 1, 0, 1, 1)
    )
    return random.poisson(light + 3).astype("u2")


@pytest.fixture(scope="module")
def plane(series):
    return np.tile(series[0, 2, 0], (2, 2)).astype("f4")


def test_a_hyperstack_is_restored_by_its_axes_and_keeps_its_looks(cli, series, tmp_path):
    lut = np.arange(768).reshape(3, 256).astype("u1")
    stated = {
        "axes": "TZCYX",
        "unit": "um",
        "spacing": 0.9,
        "Ranges": (0, 9, 0, 8),
        "LUTs": [lut] * 2,
    }
    options = {"imagej": True, "resolution": (4, 4), "byteorder": ">"}
    tifffile.imwrite(tmp_path / "a.tif", series, metadata=stated, **options)
    ran = cli(
        "restore", "a.tif", "--kernel", OPTICS, "--noise", "poisson", "--preview", "--gain", 1
    )
    counts = re.findall(r"gain ([\d.]+); (\d+) iterations", ran.out)
    assert (ran.status, len(counts), counts[:2]) == (0, 4, counts[2:])  # Shared over time.
    with pytest.warns(
        UserWarning, match="blurred again|background"
    ):  # These optics did not blur it.
        alone = deblur.restore(
            series[1, :, 1],
            OPTICS,
            "poisson",
            voxel_size=(900, 250, 250),
            gain=1,
            iterations=int(counts[1][1]),
        ).image
    with tifffile.TiffFile("a-restored.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray()[1, :, 1], alone, strict=True)
        assert (tiff.imagej_metadata["Ranges"], tiff.pages[0].resolution) == ((0, 9, 0, 8), (4, 4))
        np.testing.assert_array_equal(tiff.imagej_metadata["LUTs"], [lut] * 2)


def test_ome_is_true_of_a_cropped_float_result_with_a_psf_for_each_channel(cli, series, tmp_path):
    stack, psfs = series[0].swapaxes(0, 1), [np.ones((3, 3, 3)), np.ones((1, 3, 3))]
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata={"axes": "CZYX", "PhysicalSizeZ": 2})
    for name, psf in zip("pq", [psfs[0], np.pad(psfs[1], [(1, 1), (0, 0), (0, 0)])], strict=True):
        np.save(tmp_path / name, psf)
    each = "--channel-kernel", "p.npy", "--channel-kernel", "q.npy", "--dtype", "float32"
    assert cli("restore", "a.ome.tif", *each, "--crop", "0,0,24,19", "-o", "b.ome.tif").status == 0
    with tifffile.TiffFile("b.ome.tif") as tiff:
        found = tiff.series[0]
        assert (found.kind, found.axes, found.shape, found.dtype) == (
            "ome",
            "CZYX",
            (2, 6, 19, 24),
            "f4",
        )
        assert 'PhysicalSizeZ="2' in tiff.ome_metadata


@pytest.mark.filterwarnings("ignore:blurred again")  # A box is not its PSF.
def test_an_ome_set_becomes_one_file(cli, series, tmp_path):
    names = [
        f'<TiffData FirstC="{n}"><UUID FileName="c{n}.ome.tif">urn:uuid:{n}</UUID></TiffData>'
        for n in (0, 1)
    ]
    sizes = (
        'DimensionOrder="XYCZT" Type="uint16" SizeX="24" SizeY="20" SizeC="2" SizeZ="1" SizeT="1"'
    )
    pixels = f"<Pixels {sizes}>{''.join(names)}</Pixels>"
    for n in (0, 1):
        text = f'<OME UUID="urn:uuid:{n}"><Image>{pixels}</Image></OME>'
        tifffile.imwrite(
            tmp_path / f"c{n}.ome.tif", series[0, 2, n], description=text, ome=False, metadata=None
        )
    assert "1 restored, 0 failed, 1 passed over" in cli("restore", ".", *QUICK, "-o", "out").out
    alone = deblur.restore(series[0, 2, 1], "box:size=3", prior="tv", kind="measurement").image
    np.testing.assert_array_equal(tifffile.imread("out/c0.ome.tif")[1], alone)
    (tmp_path / "c1.ome.tif").unlink()
    assert cli("restore", "c0.ome.tif", *QUICK).refused("c1.ome.tif")


def test_a_geotiff_keeps_its_place_its_gaps_and_its_fourth_band(cli, plane, tmp_path):
    bands = np.dstack([plane] * 4)
    bands[:, :8] = -9999
    tags = [(33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (42113, "s", 0, "-9999")]
    tifffile.imwrite(tmp_path / "a.tif", bands, photometric="rgb", extrasamples=[0], extratags=tags)
    assert cli("restore", "a.tif", *QUICK).status == 0
    with tifffile.TiffFile("a-restored.tif") as tiff:
        page, values = tiff.pages[0], tiff.asarray()
        assert (page.nodata, page.extrasamples, page.tags[33922].value[3]) == (-9999, (0,), 5e5)
    np.testing.assert_array_equal(values == -9999, bands == -9999)
    assert values[..., 3].max() > plane.max()


def test_fits_keeps_its_headers_its_other_hdus_and_its_gaps(cli, plane, tmp_path):
    image, world = plane - 10, WCS(naxis=2)
    image[5, 5], world.wcs.crpix, world.wcs.ctype = np.nan, (12, 9), ("RA---TAN", "DEC--TAN")
    flags = fits.ImageHDU(plane.astype("u2"), name="DQ")
    units = [fits.PrimaryHDU(), flags, fits.ImageHDU(image, world.to_header(), name="SCI")]
    fits.HDUList(units).writeto(tmp_path / "a.fits")
    assert (
        "HDU 2 of 3" in cli("restore", "a.fits", *QUICK, "--crop", "2,3,30,30", "-o", "b.fits").out
    )
    with fits.open("b.fits") as result:
        np.testing.assert_array_equal(result["DQ"].data, flags.data[3:33, 2:32])
        np.testing.assert_array_equal(np.isnan(result[2].data), np.isnan(image[3:33, 2:32]))
        assert "deblur" in result[2].header["HISTORY"][0]
        assert WCS(result[2].header).pixel_to_world_values(0, 0) == world.pixel_to_world_values(
            2, 3
        )
        assert np.nanmin(result[2].data) < 0
    assert cli("restore", "a.fits", *QUICK, "--hdu", "dq", "-o", "c.fits").status == 0
    assert fits.getdata("c.fits", 1).max() > plane.max()
    assert cli("restore", "a.fits", *QUICK, "--hdu", "7").refused("1 DQ, 2 SCI")


def test_gzipped_fits_is_read_as_an_image_and_as_a_kernel(cli, plane, tmp_path):
    flags = fits.ImageHDU(plane.astype("u2"), name="DQ")
    for suffix in (".fits", ".fits.gz"):
        fits.HDUList([fits.PrimaryHDU(plane), flags]).writeto(tmp_path / f"a{suffix}")
        fits.writeto(tmp_path / f"k{suffix}", np.ones((3, 3)))
        options = "--kernel", f"k{suffix}", "--prior", "positive", "--noise", "poisson"
        assert cli("restore", f"a{suffix}", *options, "-o", f"b{suffix}.fits").status == 0
    assert fits.FITSDiff("b.fits.fits", "b.fits.gz.fits").identical
    assert " ".join(fits.getheader("b.fits.fits")["HISTORY"]).count("(estimated);") == 1


def test_packed_fits_in_a_folder_gets_a_plain_name(cli, plane, tmp_path):
    (folder := tmp_path / "night").mkdir()
    fits.writeto(folder / "a.fits.gz", plane)
    fits.CompImageHDU(plane).writeto(folder / "b.fits.fz")
    assert cli("restore", folder, *QUICK, "-o", "out").status == 0
    assert cli("restore", folder / "a.fits.gz", *QUICK).status == 0
    assert {path.name for path in (tmp_path / "out").glob("?.*")} == {"a.fits", "b.fits"}
    assert fits.getdata(folder / "a-restored.fits").shape == plane.shape


def test_gzip_hides_neither_a_size_nor_a_cut_nor_another_format(cli, plane, tmp_path):
    fits.writeto(tmp_path / "a.fits", plane)
    np.save(tmp_path / "a.npy", plane)
    whole = (tmp_path / "a.fits").read_bytes()
    for content, cause in [
        (whole + bytes(5_000_000), "--max-megapixels"),
        (whole[:-4000], "truncated"),
        ((tmp_path / "a.npy").read_bytes(), "supported format"),
    ]:
        (tmp_path / "a.gz").write_bytes(gzip.compress(content, 1))
        assert cli("restore", "a.gz", *QUICK, "--max-megapixels", "0.3").refused(cause)


def test_a_microscopes_own_format_is_to_be_converted(cli, tmp_path):
    (tmp_path / "a.czi").write_bytes(b"ZISRAWFILE" + bytes(99))
    assert cli("restore", "a.czi", *QUICK).refused("OME-TIFF")


def test_a_psf_that_states_another_spacing_is_refused(cli, series, tmp_path):
    def save(name, values, step, pixel):
        stated, scale = {"axes": "ZYX", "unit": "nm", "spacing": step}, (1 / pixel, 1 / pixel)
        tifffile.imwrite(tmp_path / name, values, imagej=True, resolution=scale, metadata=stated)

    save("a.tif", series[0, :, 0], 300, 100)
    save("fine.tif", np.ones((3, 5, 5), "f4"), 310, 50)
    save("close.tif", np.ones((3, 5, 5), "f4"), 100, 100)
    command = "restore", "a.tif", "--overwrite", "--kernel"
    assert cli(*command, "fine.tif").refused("--oversampling")
    assert cli(*command, "fine.tif", "--oversampling", "2").status == 0
    assert cli(*command, "close.tif").refused("planes are 100 nm apart, and the image's 300")
    assert cli(*command, "close.tif", "--voxel-size", "100,100,100").status == 0


def test_floats_go_to_a_tiff_unless_another_format_is_named(cli, plane, tmp_path):
    Image.fromarray(plane.astype("u2")).save(tmp_path / "a.png")
    command = "restore", ".", *QUICK, "--noise", "poisson"
    assert "rounded" not in cli(*command).err
    assert tifffile.imread("a-restored.tif").dtype == np.float32
    assert "Skipping 1" in cli(*command).out
    assert "rounded" in cli("restore", "a.png", *command[2:], "-o", "b.png").err


def test_an_array_keeps_its_axes_in_a_tiff(cli, series, tmp_path):
    np.save(tmp_path / "a.npy", series[:, :2, 0])
    assert cli("restore", "a.npy", *QUICK, "--crop", "0,0,20,18", "-o", "b.tif").status == 0
    assert tifffile.imread("b.tif").shape == (2, 2, 18, 20)


def test_fits_without_astropy_says_what_to_install(cli, plane, tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits", plane)
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    assert cli("restore", "a.fits", *QUICK).refused("[science]")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["stack.npy", "--kernel", "psf.npy", "--prior", "learned"], "2-D pictures"),
        (["plane.npy", "--kernel", "psf.npy"], "no z-stack"),
        (["stack.npy", "--kernel", OPTICS], "--voxel-size"),
        (["stack.npy", "--kernel", "widefield:na=1.6,wavelength=500,index=1.5"], "immersion"),
        (["stack.npy", "--kernel", "widefield:NA=1.4,wavelength=500"], "lacks index=;"),
        (["stack.npy", "--kernel", f"{OPTICS},ri=1.4"], "no setting 'ri'"),
        (
            ["stack.npy", "--kernel", OPTICS, "--voxel-size", "0.3,0.1,0.1"],
            "0.3×0.1×0.1 nm is implausible",
        ),
        (["plane.npy", *["--channel-kernel", "box:size=3"] * 2], "2 channels"),
    ],
)
def test_mistakes_are_named(cli, series, tmp_path, arguments, cause):
    for name, values in {
        "stack": series[0, :, 0],
        "plane": series[0, 0, 0],
        "psf": np.ones((3, 5, 5)),
    }.items():
        np.save(tmp_path / name, values)
    assert cli("restore", *arguments).refused(cause)
