import numpy as np
import pytest
import skimage.restoration
import torch
from scipy import ndimage, signal

import deblur
from deblur.diagnosis.psf.bead import cleaned
from deblur.formation.deconvolution import Deconvolution
from deblur.priors.positive.richardson_lucy import RichardsonLucy

STAR = deblur.load_kernel("gaussian:sigma=1.8").numpy()
PSF = ndimage.gaussian_filter(
    np.pad([[[1.0]]], [(6, 6), (4, 4), (4, 4)]), (2, 1.2, 1.2), mode="constant"
)
PLACES, FLUXES = ([20, 20, 48, 75], [20, 70, 45, 30]), np.array([3e5, 3e4, 4e4, 2e4])


def poisson(light):
    return np.random.default_rng(0).poisson(light.clip(0))


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def sky():
    stars = np.zeros((96, 96))
    stars[PLACES] = FLUXES
    return poisson(ndimage.convolve(stars, STAR) + 100)


@pytest.fixture(scope="module")
def cells():
    """The truth, and counts from a larger scene than was recorded."""
    seeds = np.random.default_rng(1).random((28, 48, 48)) > 0.998
    scene = 400.0 * ndimage.binary_dilation(seeds, iterations=2)
    return scene[6:-6, 4:-4, 4:-4], poisson(signal.fftconvolve(scene, PSF / PSF.sum(), "valid") + 5)


def test_the_first_steps_are_scikit_images(sky):
    counts, kernel = torch.from_numpy(np.pad(sky, 8) * 1.0), torch.from_numpy(STAR)
    problem = Deconvolution.of(counts[None, None], kernel, 1.0, circular=True)
    found = deblur.solve(
        problem, RichardsonLucy(), start=torch.ones_like(problem.observation), max_iterations=2
    )
    expected = skimage.restoration.richardson_lucy(counts.numpy(), STAR, 2, clip=False)
    np.testing.assert_allclose(found.x[0, 0, 20:-20, 20:-20], expected[20:-20, 20:-20], rtol=1e-3)


def test_stars_keep_their_flux_with_the_camera_worked_out(sky):
    result = deblur.restore((2.5 * sky + 300).astype("u2"), STAR, "poisson", "positive", gain=2.5)
    assert result.image.dtype == np.float32
    assert result.image.min() >= 0
    assert result.background == pytest.approx(550, rel=0.01)
    fluxes = ndimage.uniform_filter(result.image, 7)[PLACES] * 49 / 2.5
    np.testing.assert_allclose(fluxes, FLUXES, rtol=0.03)


def test_the_gain_is_read_from_the_noise(astronaut):
    light = ndimage.convolve(200 * astronaut[1].numpy(), STAR)
    counts = 4.0 * poisson(light[:200, 100:300]) + 100
    assert deblur.restore(counts, STAR, "poisson", "tv", background=100).gain == pytest.approx(
        4, rel=0.1
    )


@pytest.mark.parametrize("peak", [2, 300])
@pytest.mark.parametrize("prior", ["learned", "tv", "positive"])
def test_counts_improve_and_keep_their_flux(astronaut, prior, peak):
    truth = peak * astronaut[1, 60:156, 170:266].numpy()
    counts = poisson(ndimage.convolve(truth, STAR) + 1)
    result = deblur.restore(counts, STAR, "poisson", prior, background=1).image
    assert result.min() >= 0
    assert result.sum() == pytest.approx((counts - 1).sum(), rel=0.01)
    assert error(result, truth) < 0.92 * error(counts - 1, truth)


@pytest.mark.parametrize("method", [{}, {"prior": "tv"}, {"solver": "cq"}, {"noise": None}])
def test_a_volume_is_restored_in_three_dimensions(cells, method):
    truth, counts = cells
    options = {"noise": "poisson", "background": 5} | method
    result = deblur.restore(counts.astype("f4"), PSF, **options).image
    assert error(result, truth) < 0.85 * error(counts, truth)


def test_a_tiled_volume_is_the_whole_one(cells):
    counts = np.tile(cells[1][:, :20], (1, 1, 4))
    tiled, whole = (
        deblur.restore(counts, PSF, "poisson", background=5, tile=t).image for t in (64, None)
    )
    assert 0 < error(tiled, whole) < 0.06


@pytest.mark.filterwarnings("ignore:blurred again")  # The steps are not the true one.
def test_planes_that_lie_far_apart_are_smoothed_less(cells):
    near, far = (
        deblur.restore(
            cells[1], PSF, "poisson", "tv", background=5, voxel_size=(step, 100, 100)
        ).image
        for step in (100, 900)
    )
    assert np.abs(np.diff(far, axis=0)).mean() > 1.05 * np.abs(np.diff(near, axis=0)).mean()


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_a_bright_star_gets_no_ring_below_zero_and_no_extra_light(sky, prior):
    result = deblur.restore(sky.astype("f4"), STAR, prior=prior, kind="photograph").image
    assert result.min() >= 0
    assert (0.99 if prior == "tv" else 0.9) < result.sum() / sky.sum() < 1.01


def test_light_that_the_type_cannot_hold_is_told(sky):
    counts = (4 * sky).astype("u2")
    with pytest.warns(UserWarning, match="clips or rounds away.*float32"):
        deblur.restore(counts, STAR, dtype="same")
    with pytest.warns(UserWarning, match="clips"):
        assert np.isfinite(deblur.restore(counts.astype("f2"), STAR, dtype="same").image).all()
    assert deblur.restore(counts, STAR).image.max() > 2**16


def test_stars_that_clip_in_deep_colour_are_told(sky):
    stars = np.dstack([4 * sky, 3 * sky, 3 * sky]).astype("u2")
    with pytest.warns(UserWarning) as told:  # noqa: PT030
        deblur.restore(stars, STAR, 0.001, "tv", kind="photograph")
    assert any("clips or rounds away" in str(each.message) for each in told)


@pytest.mark.parametrize(
    "options",
    [{"noise": 30, "prior": "tv", "kind": "photograph"}, {"noise": "poisson", "prior": "positive"}],
)
def test_gaps_come_back_and_disturb_nothing(sky, options):
    spoilt = sky.astype("f4")
    spoilt[60:66, 60:70] = np.nan
    result, clean = (deblur.restore(x, STAR, **options).image for x in (spoilt, sky.astype("f4")))
    np.testing.assert_array_equal(np.isnan(result), np.isnan(spoilt))
    assert error(np.where(np.isnan(result), clean, result), clean) < 0.1


def test_layouts_and_a_kernel_for_each_channel(astronaut):
    specs, sharp = ["box:size=3", "gaussian:sigma=1.5"], astronaut[:2, 60:108, 170:234].numpy()
    stack = np.stack(
        [ndimage.convolve(x, deblur.load_kernel(k)) for x, k in zip(sharp, specs, strict=True)]
    )
    alone = [deblur.restore(x, k, 0.01, "tv").image for x, k in zip(stack, specs, strict=True)]
    np.testing.assert_array_equal(
        deblur.restore(stack, specs, 0.01, "tv", channel_axis=0).image, alone
    )
    planes = deblur.restore(stack[:1], specs[0], 0.01, "tv", channel_axis=None).image
    np.testing.assert_array_equal(planes, alone[:1])
    with pytest.warns(UserWarning, match="channel_axis"):
        deblur.restore(np.zeros((6, 8, 8)), specs[0], 0.01, "tv")


def test_a_recorded_bead_is_centred_and_loses_its_background(cells):
    truth, counts = cells
    bead = poisson(3e5 * np.pad(PSF, [(7, 1), (3, 15), (12, 6)]) + 140)
    with pytest.warns(UserWarning, match=r"subtracted.*centred it.*\(3.0, -6.0, 3.0\)"):
        result = deblur.restore(counts, bead, "poisson", background=5).image
    assert error(result, truth) < 1.05 * error(
        deblur.restore(counts, PSF, "poisson", background=5).image, truth
    )


def test_two_beads_in_one_psf_are_pointed_out():
    one = 3e5 * np.pad(PSF, [(0, 0), (8, 8), (8, 8)])
    for light, is_double in [(one, False), (one + 0.6 * np.roll(one, 8, 2), True)]:
        told = cleaned(deblur.feasibility.kernels.normalised(poisson(light + 140), (3,)))[1]
        assert ("2 bright spots" in str(told[-1])) == is_double


def test_a_background_above_the_image_is_pointed_out(sky):
    with pytest.warns(UserWarning, match="below the background|does not fit") as told:
        deblur.restore(sky, STAR, "poisson", "positive", background=50_000)
    assert "below the background, 50000" in str(told[0].message)


def test_an_oversampled_kernel_is_binned():
    kernel = deblur.restore(np.ones((32, 32)), "gaussian:sigma=8", oversampling=4).kernel
    assert deblur.feasibility.kernels.widths(torch.from_numpy(kernel))[0] == pytest.approx(
        2, rel=0.02
    )


def test_a_moffat_has_its_width():
    kernel = deblur.load_kernel("moffat:fwhm=6,beta=3")
    assert kernel[18, 21] / kernel[18, 18] == pytest.approx(0.5)


def test_the_learned_prior_warns_that_it_is_not_for_stars(sky):
    with pytest.warns(UserWarning, match="flux of a point of light|blurred again") as told:
        deblur.restore(sky, STAR, "poisson", "learned", background=100, gain=1)
    assert "flux of a point of light" in str(told[0].message)
