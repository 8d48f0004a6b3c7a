"""Computed PSFs, and what files state of their samples' places."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from scipy import ndimage, signal

import deblur
from deblur.formation.optics import Optics

OPTICS = "widefield:na=0.8,wavelength=520,index=1"
QUICK = ("--kernel", "box:size=3", "--prior", "tv", "--kind", "photograph")
PLANE = ndimage.gaussian_filter(np.random.default_rng(0).random((24, 28)), 2) * 3000


def by_pupil(optics, focus, pixel):
    """One plane by a 2-D Fourier transform of the pupil, which knows of no Bessel function."""
    frequencies = np.fft.fftfreq(1023, pixel / 3) * optics.wavelength
    squared = frequencies[:, None] ** 2 + frequencies**2
    along, inside = (np.sqrt((n**2 - squared).clip(1e-9)) for n in (optics.index, optics.sample))
    phase = 2 * np.pi / optics.wavelength * (optics.depth * inside - focus * along)
    field = np.fft.ifft2((squared < optics.na**2) * np.exp(1j * phase) / np.sqrt(along))
    return np.fft.fftshift(np.abs(field) ** 2).reshape(341, 3, 341, 3).sum((1, 3))[160:181, 160:181]


def test_gibson_and_lannis_psf_is_the_transform_of_its_pupil():
    optics = Optics("widefield", 1.2, 520, 1.515, sample=1.35, depth=8000)
    psf = optics.psf(100, 400, (5, 64, 64)).numpy()
    middle = psf.shape[1] // 2
    found = psf[:, middle - 10 : middle + 11, middle - 10 : middle + 11]
    expected = np.stack([by_pupil(optics, optics.focus() + 400 * z, 100) for z in range(-4, 5)])
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=0.01)
    assert np.unravel_index(psf.argmax(), psf.shape) == (4, middle, middle)
    assert abs(found[2].max() / found[6].max() - 1) > 0.3
    mirrored = Optics("widefield", 1.2, 520, 1.515, sample=1.35, depth=-8000)
    np.testing.assert_allclose(mirrored.psf(100, 400, (5, 64, 64)), psf[::-1], atol=1e-6)


def test_a_widefield_psf_reaches_through_the_stack():
    assert len(Optics.parse(OPTICS).psf(250, 900, (50, 8, 8))) == 99


def test_a_light_sheet_and_a_gaussian_are_as_thick_as_they_say():
    for spec, planes in [
        ("lightsheet:na=0.3,wavelength=520,index=1.33,sheet=2000,pixel=400,step=200", 10),
        ("gaussian:sigma=1,sigma_z=3", 3 * 2.355),
    ]:
        light = deblur.load_kernel(spec).sum((1, 2)).numpy()
        assert signal.peak_widths(light, [len(light) // 2])[0][0] == pytest.approx(planes, rel=0.03)


def saved_psf(cli, name):
    ran = cli("restore", name, "--kernel", OPTICS, "--iterations", 1, "--save-kernel", "k.npy")
    return np.load("k.npy"), ran.err


@pytest.mark.parametrize(("stated", "step"), [({}, 1000), ({"spacing": -0.7}, 700)])
def test_imagejs_step_is_one_unit_if_left_out_and_has_no_sign(cli, tmp_path, stated, step):
    metadata = {"axes": "ZYX", "unit": "micron"} | stated
    stack = np.stack([PLANE] * 3).astype("u2")
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(4, 4), metadata=metadata)
    expected = Optics.parse(OPTICS).psf(250, step, stack.shape)
    np.testing.assert_allclose(saved_psf(cli, "a.tif")[0], expected, atol=1e-9)


def test_a_saved_psf_is_refused_for_a_stack_of_another_spacing(cli):
    tifffile.imwrite("a.tif", np.stack([PLANE] * 5).astype("u2"))

    def restore(step, *flags):
        flags = "--voxel-size", f"{step},250,250", "--iterations", 1, "--overwrite", *flags
        return cli("restore", "a.tif", *flags)

    assert restore(700, "--kernel", OPTICS, "--save-kernel", "k.tif").status == 0
    assert (
        tifffile.imread("k.tif").shape
        == Optics.parse(OPTICS).psf(250, 700, (5, *PLANE.shape)).shape
    )
    assert restore(700, "--kernel", "k.tif").status == 0
    assert restore(300, "--kernel", "k.tif").refused("700", "300")


def test_a_stack_with_no_step_is_told_of(cli, tmp_path):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.stack([PLANE] * 2).astype("u2"), metadata=metadata)
    assert "each is restored alone" in saved_psf(cli, "a.ome.tif")[1]


def test_oblong_pixels_get_an_oblong_psf(cli, tmp_path):
    metadata = {"axes": "YX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.tile(PLANE, (3, 3)).astype("u2"), metadata=metadata)
    psf = saved_psf(cli, "a.ome.tif")[0]
    y, x = np.array(psf.shape) // 2
    assert psf[y + 1, x] == pytest.approx(psf[y, x + 2], rel=0.15)


def test_a_printers_resolution_is_no_voxel(cli, tmp_path):
    metadata = {"unit": "cm"}
    tifffile.imwrite(
        tmp_path / "a.tif", PLANE.astype("u2"), imagej=True, resolution=(28, 28), metadata=metadata
    )
    assert cli("restore", "a.tif", "--kernel", OPTICS).refused("implausible", "--voxel-size")


def tangent():
    world = WCS(naxis=2)
    world.wcs.ctype, world.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-1e-3, 1e-3]
    return world


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("kind", ["unstated", "table", "alternate"])
def test_a_crop_keeps_each_pixel_on_the_sky(cli, tmp_path, kind):
    world, key = tangent(), "A" if kind == "alternate" else " "
    if kind == "table":
        ramp = np.tile(np.linspace(-1, 1, 8, dtype="f4"), (8, 1))
        world.cpdis1, world.cpdis2 = (
            DistortionLookupTable(t, (1, 1), (1, 1), (4, 4)) for t in (ramp, ramp.T.copy())
        )
    units = world.to_fits(key=key)
    for axis in (1, 2):
        del units[0].header[f"CRPIX{axis}{key.strip()}"]
    units[0].data = PLANE.astype("f4")
    units.writeto(tmp_path / "a.fits")
    assert cli("restore", "a.fits", *QUICK, "--crop", "9,5,12,12", "-o", "b.fits").err == ""
    with fits.open("a.fits") as before, fits.open("b.fits") as after:
        old, new = (WCS(each[0].header, each, key=key) for each in (before, after))
        np.testing.assert_allclose(
            new.all_pix2world([[2, 3]], 0), old.all_pix2world([[11, 8]], 0), atol=1e-8
        )


def test_a_crop_takes_the_errors_and_flags_of_its_own_chip(cli, tmp_path):
    planes = {
        "SCI": PLANE.astype("f4"),
        "ERR": PLANE.astype("f4") / 9,
        "DQ": PLANE.astype("u2") + 40000,
    }
    units = [fits.ImageHDU(x, name=name, ver=n) for n in (1, 2) for name, x in planes.items()]
    fits.HDUList([fits.PrimaryHDU(), *units, fits.ImageHDU(PLANE, name="MODEL")]).writeto(
        tmp_path / "a.fits"
    )
    ran = cli("restore", "a.fits", *QUICK, "--crop", "9,5,12,12", "-o", "b.fits")
    assert "4 SCI, 5 ERR, 6 DQ" in ran.err
    with fits.open("b.fits") as result:
        assert [unit.shape for unit in result] == [(), *[(12, 12)] * 4]
    for name in ("ERR", "DQ"):
        np.testing.assert_array_equal(fits.getdata("b.fits", name, 1), planes[name][5:17, 9:21])


@pytest.mark.parametrize("order", "<>")
def test_a_crop_keeps_each_pixel_on_the_ground(cli, tmp_path, order):
    matrix = np.array([[3, 1, 0, 5e5], [2, -3, 0, 4e6], [0, 0, 0, 0], [0, 0, 0, 1]])
    stated = {33922: [1, 2, 0, 5e5, 4e6, 0, 20, 9, 0, 6e5, 3e6, 0], 34264: matrix.ravel().tolist()}
    tags = [(code, "d", len(x), x) for code, x in (stated | {50844: [*range(92)]}).items()]
    tags.append((34735, "H", 4, (1, 1, 0, 0)))
    tifffile.imwrite(tmp_path / "a.tif", PLANE.astype("f4"), byteorder=order, extratags=tags)
    assert cli("restore", "a.tif", *QUICK, "--crop", "9,5,12,12", "-o", "b.tif").err == ""
    with tifffile.TiffFile("b.tif") as tiff:
        found = tiff.geotiff_metadata
    assert found["ModelTiepoint"] == [[-8, -3, 0, 5e5, 4e6, 0], [11, 4, 0, 6e5, 3e6, 0]]
    np.testing.assert_array_equal(
        np.dot(found["ModelTransformation"], [2, 3, 0, 1]), matrix @ [11, 8, 0, 1]
    )
    assert [found["RPCCoefficient"][f"{axis}_OFF"] for axis in ("LINE", "SAMP")] == [2 - 5, 3 - 9]


@pytest.mark.parametrize(
    ("dtype", "blank", "stored"), [("i2", 0, 0), ("i2", -32768, -32768), ("u2", 32767, 65535)]
)
def test_blank_samples_are_gaps(cli, tmp_path, dtype, blank, stored):
    (values := PLANE.astype(dtype))[10, 10] = stored
    (unit := fits.PrimaryHDU(values)).header["BLANK"] = blank
    unit.writeto(tmp_path / "a.fits")
    assert cli("restore", "a.fits", *QUICK, "-o", "b.fits").err == ""
    result = fits.getdata("b.fits", uint=False)
    assert np.argwhere(np.isnan(result)).tolist() == [[10, 10]]
    assert np.nanmax(np.abs(result - PLANE)) < 100
