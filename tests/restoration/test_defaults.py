"""With no option but the PSF, or none at all, the numbers are right."""

import numpy as np
import pytest
import skimage.data
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage, signal

import deblur
from deblur.cli.app import main
from scripts.benchmarks.photometry import Scene

STAR = deblur.load_kernel("moffat:fwhm=3.4,beta=3").double().numpy()
PLACES = tuple(np.array([(y, x) for y in range(20, 128, 30) for x in range(20, 128, 30)]).T)
FLUXES = np.geomspace(5e3, 3e5, 16)
ROWS, COLUMNS = np.indices((128, 128))
RADIUS = np.hypot(ROWS - 64, COLUMNS - 64)
OPTICS = "widefield:na=1.3,wavelength=520,index=1.515"
# The sky is found before any prior is used, and this one needs no trial of iterations.
SKY_ALONE = {"kind": "measurement", "prior": "tv", "effort": "quick"}


def recorded(scene, sky=100, kernel=STAR, seed=0):
    light = signal.fftconvolve(scene, kernel, "same").clip(0) + sky
    return np.random.default_rng(seed).poisson(light).astype("f4")


def stars():
    (scene := np.zeros((128, 128)))[PLACES] = FLUXES
    return scene


def shares(image, sky=100, side=7):
    return ndimage.uniform_filter(image - np.float32(sky), side)[PLACES] * side**2 / FLUXES


def restored_file(source, *options):
    with pytest.raises(SystemExit) as end:
        main(["restore", str(source), *options])
    assert not end.value.code
    (result,) = source.parent.glob("*-restored*")
    return result


@pytest.mark.parametrize("kernel", ["auto", STAR], ids=["no PSF", "PSF"])
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_a_field_of_points_is_a_measurement(kernel, dtype):
    result = deblur.restore((2 * recorded(stars())).astype(dtype), kernel)
    assert "a measurement" in result.remarks
    assert result.image.max() > 2**16
    np.testing.assert_allclose(shares(result.image / 2), 1, atol=0.05)


def test_cells_on_an_empty_ground_are_a_measurement_and_keep_their_ratio():
    levels = np.array([30, 120, 2000])
    cells = [np.hypot(ROWS - y, COLUMNS - x) for y, x in ((30, 30), (40, 95), (95, 55))]
    scene = sum(level * (radius < 22) for level, radius in zip(levels, cells, strict=True))
    counts = recorded(scene).astype("u2")
    found, counted = (
        [image[radius < 15].mean() - 100 for radius in cells]
        for image in (deblur.restore(counts, STAR).image, counts)
    )
    np.testing.assert_allclose(found, counted, rtol=0.025)  # Its own noise is the input's.


def test_a_series_that_bleaches_keeps_its_ratios():
    levels = np.array([400, 100, 25])
    frames = np.stack([recorded(x * (RADIUS < 30), seed=n) for n, x in enumerate(levels)])
    images = deblur.restore(frames, STAR, channel_axis=None, kind="measurement").image - 100
    np.testing.assert_allclose(images[:, RADIUS < 22].mean(1), levels, rtol=0.03)


@pytest.mark.parametrize("colour", [False, True])
def test_a_photograph_in_sixteen_bits_stays_one(tmp_path, colour, capsys):
    sharp = skimage.data.astronaut()[40:168, 150:278] * 8.0
    counts = np.dstack([recorded(sharp[..., n], 1) for n in range(3 if colour else 1)])
    tifffile.imwrite(source := tmp_path / "a.tif", (25 * counts.squeeze()).astype("u2"))
    result = restored_file(source, "--kernel", "gaussian:sigma=1.2", "--prior", "tv")
    assert tifffile.imread(result).dtype == np.uint16
    assert "measurement" not in capsys.readouterr().out


@pytest.mark.parametrize("name", ["a.fits", "a.ome.tif", "imagej.tif"])
@pytest.mark.parametrize("kind", [None, "photograph"])
def test_a_scientific_file_is_a_measurement_unless_the_user_objects(tmp_path, name, kind, capsys):
    counts = recorded(skimage.data.camera()[100:164, 200:264] * 4.0, 5).astype("u2")
    source, is_fits = tmp_path / name, name.endswith("fits")
    if is_fits:
        fits.writeto(source, counts)
    else:
        tifffile.imwrite(source, counts, imagej=name == "imagej.tif")
    options = ["--kind", kind, "--prior", "tv"] if kind else []
    result = restored_file(source, "--kernel", "gaussian:sigma=1.2", *options)
    image = fits.getdata(result, memmap=False) if is_fits else tifffile.imread(result)
    assert (image.dtype.kind == "f") == ("a measurement" in capsys.readouterr().out) == (not kind)


def test_a_grey_png_of_stars_goes_to_a_format_that_can_hold_them(tmp_path):
    Image.fromarray((2 * recorded(stars())).astype("u2")).save(source := tmp_path / "a.png")
    np.testing.assert_allclose(shares(tifffile.imread(restored_file(source)) / 2), 1, atol=0.05)


def test_a_measurement_that_does_not_show_its_psf_is_left_alone():
    counts = recorded(300.0 * (RADIUS < 30))
    result = deblur.restore(counts)
    np.testing.assert_array_equal(result.image, counts)
    assert "give that as kernel" in result.remarks


def test_hot_pixels_and_cosmic_rays_disturb_nothing():
    counts = recorded(stars())
    counts[[5, 36, 66, 97], [66, 36, 4, 95]] += 5000
    counts[64, 60:68] += 2000
    result = deblur.restore(counts, STAR)
    assert "hot pixels left out: 12" in result.remarks
    assert np.abs(result.image - 100)[counts - recorded(stars()) > 0].max() < 30
    np.testing.assert_allclose(shares(result.image, side=3), 1, atol=0.06)


def test_the_unit_does_not_matter():
    counts = recorded(stars()).astype("f8") - 100.5
    plain, tiny = (deblur.restore(counts * unit, STAR).image / unit for unit in (1, 2.0**-56))
    np.testing.assert_allclose(shares(tiny, 0), shares(plain, 0), atol=1e-6)


RESAMPLINGS = {
    "linear shift": lambda a: ndimage.shift(a, (0.5, 0.5), order=1, mode="nearest"),
    "cubic shift": lambda a: ndimage.shift(a, (0.5, 0.4), mode="nearest"),
    "deskew": lambda a: ndimage.shift(a, (0, 0.5), order=1, mode="nearest"),
    "rotation": lambda a: ndimage.rotate(a, 6, reshape=False, order=1, mode="nearest"),
    "smoothing": lambda a: ndimage.gaussian_filter(a, 0.6),
}


@pytest.mark.parametrize("resample", RESAMPLINGS.values(), ids=RESAMPLINGS)
def test_resampled_noise_misleads_neither_the_gain_nor_the_stop(resample):
    scene = ndimage.gaussian_filter(200.0 * (RADIUS < 30), 1)
    counts, truth = resample(3 * recorded(scene, 50)), resample(3 * (scene + 50))
    result = deblur.restore(counts, STAR)
    assert result.gain == pytest.approx(3, rel=0.35)
    assert result.chi_squared == pytest.approx(1, abs=0.3)
    assert (result.image - truth).std() < 0.7 * (counts - truth).std()


def test_a_drizzled_galaxy_with_no_sky_keeps_its_light():
    galaxy, wide = 0.05 * np.exp(-RADIUS / 6), deblur.load_kernel("moffat:fwhm=6,beta=3").numpy()
    noises = np.random.default_rng(0).normal(0, 0.003, (4, 64, 64))
    images = signal.fftconvolve(galaxy, wide, "same") + ndimage.zoom(noises, (1, 2, 2), order=1)
    results = np.stack([deblur.restore(x, wide, kind="measurement").image for x in images])
    assert (results - galaxy).std() < 0.5 * (images - galaxy).std()
    assert results[:, RADIUS < 20].mean() == pytest.approx(galaxy[RADIUS < 20].mean(), rel=0.03)


def test_faint_widefield_beads_keep_as_much_flux_as_bright_ones():
    psf = deblur.load_kernel(f"{OPTICS},pixel=130,step=300").numpy()
    psf = psf[len(psf) // 2 - 5 :][:11]
    places, fluxes = ([6] * 4, [10, 30, 10, 30], [10, 10, 30, 30]), np.array([1e5, 6e3, 6e3, 6e3])
    (beads := np.zeros((12, 40, 40)))[places] = fluxes
    image = deblur.restore(recorded(beads, 100, psf / psf.sum()), psf).image
    kept = ndimage.uniform_filter(image - 100, 7)[places] * 7**3 / fluxes
    assert (kept[0], kept[1:].mean()) == pytest.approx((1, 1), abs=0.07)


def test_a_small_faint_cell_keeps_its_flux_under_haze():
    psf = deblur.load_kernel("widefield:na=1.1,wavelength=600,index=1.33,pixel=150,step=400")
    psf = psf[len(psf) // 2 - 6 :][:13].numpy()
    z, y, x = np.indices((18, 48, 48))
    cell = 40.0 * (((z - 9) * 2.5) ** 2 + (y - 24) ** 2 + (x - 24) ** 2 < 12**2)
    image = deblur.restore(recorded(cell, 100, psf / psf.sum()), psf, background=100).image - 100
    kept = image[ndimage.binary_dilation(cell, iterations=3)].sum() / cell.sum()
    assert kept == pytest.approx(1, abs=0.04)


def test_a_computed_widefield_psf_gives_the_light_that_was_recorded():
    psf = deblur.load_kernel(f"{OPTICS},pixel=200,step=300").numpy()
    (bead := np.zeros((9, 48, 48)))[4, 24, 24] = 1e6
    counts = recorded(bead, 10, psf)
    result = deblur.restore(counts, OPTICS, "poisson", voxel_size=(300, 200, 200), iterations=30)
    assert result.image.sum() == pytest.approx((counts - 10).sum(), rel=0.05)
    assert result.background == pytest.approx(10, rel=0.1)


@pytest.mark.filterwarnings("ignore:too little of the image is empty|blurred again")
def test_a_cell_that_fills_a_widefield_stack_has_a_background_between_zero_and_its_darkest():
    psf = deblur.load_kernel(f"{OPTICS},pixel=130,step=300").numpy()
    z, y, x = np.indices((14, 64, 64))
    cell = 2000.0 * (((z - 7) / 3) ** 2 + ((y - 32) / 30) ** 2 + ((x - 34) / 16) ** 2 < 1)
    counts = recorded(cell, 100, psf)[:, 16:48, 16:48]
    result = deblur.restore(counts, OPTICS, "poisson", voxel_size=(300, 130, 130), **SKY_ALONE)
    assert 50 < result.background < np.percentile(counts, 2)


@pytest.mark.parametrize("kernel", ["auto", STAR], ids=["no PSF", "PSF"])
def test_stars_on_a_nebula_take_none_of_its_light_and_dig_no_moats(kernel):
    nebula = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((128, 128)), 12)
    nebula = 100 + 150 * (nebula - nebula.min()) / nebula.std()
    image = deblur.restore(recorded(stars(), nebula), kernel).image
    assert np.median(shares(image - nebula, 0)) == pytest.approx(1, abs=0.05)
    assert np.quantile((image / nebula)[ndimage.maximum_filter(stars(), 13) > 0], 0.02) > 0.75


@pytest.mark.parametrize("radius", [5, 8])
def test_stars_that_are_rings_give_their_psf(radius):
    distance = np.hypot(*np.mgrid[-14:15, -14:15])
    ring = ndimage.gaussian_filter(1.0 * ((distance > 0.45 * radius) & (distance < radius)), 0.8)
    (scene := np.zeros((128, 192)))[32::64, 32::64] = 1e5
    image = deblur.restore(recorded(scene, 100, ring / ring.sum())).image - 100
    cores = ndimage.uniform_filter(image, 5)[32::64, 32::64] * 25
    np.testing.assert_allclose(cores, 1e5, rtol=0.08)


@pytest.mark.parametrize("heights", [(0, 40, 0, 40), (0, 12, 25, -9)], ids=["halves", "quadrants"])
def test_steps_between_amplifiers_belong_to_the_background(heights):
    bias = np.array(heights)[2 * (ROWS >= 64) + (COLUMNS >= 54)]
    result = deblur.restore(recorded(stars()) + bias, STAR, "poisson")
    assert np.abs(result.background_map - 100 - bias).max() < 2
    np.testing.assert_allclose(shares(result.image, 0), 1, atol=0.05)


@pytest.mark.filterwarnings("ignore:blurred again")
def test_stars_along_the_edges_do_not_lift_the_background():
    scene, random = Scene("Edges", count=32, from_edge=(3.5, 6)), np.random.default_rng(0)
    for _ in range(4):
        result = deblur.restore(scene.exposure(random)[0], scene.psf(), gain=1, **SKY_ALONE)
        assert result.background == pytest.approx(100, abs=0.5)


@pytest.mark.parametrize("noise", [None, "poisson"])
def test_padding_of_zeros_is_no_evidence_and_comes_back(noise):
    is_inside = (ROWS > 6) & (ROWS / 8 + COLUMNS > 14) & (COLUMNS < 121)
    counts = recorded(stars(), 400) * is_inside
    result = deblur.restore(counts, STAR, noise)
    assert (result.background, result.gain) == pytest.approx((400, 1), rel=0.05)
    assert not result.image[~is_inside].any()
    is_beside = is_inside & ndimage.binary_dilation(~is_inside, iterations=3)
    assert np.square(result.image - (0 if noise else 400))[is_beside].mean() < 400 / 16


def test_each_plane_of_a_drifted_stack_has_its_own_padding():
    psf = deblur.load_kernel("gaussian:sigma=1.3,sigma_z=1").numpy()
    counts = recorded(np.full((8, 48, 48), 60.0) * (RADIUS[40:88, 40:88] < 12), 200, psf)
    is_inside = np.arange(48) >= 2 * np.arange(8)[:, None, None] + np.zeros((48, 1))
    image = deblur.restore(counts * is_inside, psf).image
    assert not image[~is_inside].any()
    assert (image - deblur.restore(counts, psf).image)[is_inside].std() < 3


def spot(side, at, sigma):
    return np.exp(-np.square(np.indices((side, side)) - at).sum(0) / (2 * sigma**2))


@pytest.mark.filterwarnings("ignore:blurred again|the learned prior")
@pytest.mark.parametrize(
    "psf",
    [
        spot(20, 9.5, 1.7),
        spot(20, 9, 1.7),
        spot(20, 10, 1.7),
        np.fft.ifftshift(spot(21, 10, 1.7)),
        np.fft.ifftshift(spot(20, 9.5, 1.7)),
    ],
    ids=["between samples", "MATLAB's", "ours", "corner", "between the corners"],
)
@pytest.mark.parametrize(
    "options", [{}, {"prior": "tv", "kind": "photograph"}, {"prior": "learned"}], ids=str
)
def test_nothing_moves(psf, options):
    counts = np.random.default_rng(0).poisson(900 * spot(48, 24, 2.2) + 100).astype("f4")
    image = deblur.restore(counts, psf, **options).image - 100
    np.testing.assert_allclose(ndimage.center_of_mass(image[18:31, 18:31]), 6, atol=0.1)


def test_a_formula_may_be_three_dimensional():
    result = deblur.restore(np.ones((8, 16, 16)), "gaussian:sigma=1,sigma_z=1", iterations=1)
    assert result.kernel.shape == (7, 7, 7)


def test_a_stack_of_psf_at_its_corner_is_centred():
    psf = deblur.load_kernel("gaussian:sigma=1.3,sigma_z=1.5").numpy()
    result = deblur.restore(np.ones((12, 16, 16)), np.fft.ifftshift(psf), iterations=1)
    np.testing.assert_allclose(result.kernel, psf, atol=1e-7)
