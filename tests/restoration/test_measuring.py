"""Each test simulates what an instrument would record, and knows the true answer."""

import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage, signal

import deblur
from deblur.feasibility.kernels import centred
from scripts.benchmarks import photometry

STAR = deblur.load_kernel("gaussian:sigma=1.7").numpy()
PLACES = tuple(np.array([(y, x) for y in (24, 72) for x in (16, 48, 80)]).T)
ROWS, COLUMNS = np.indices((96, 96)) / 48 - 1


def recorded(scene, sky=100, kernel=STAR, seed=0):
    light = signal.fftconvolve(scene, kernel, "same").clip(0) + sky
    return np.random.default_rng(seed).poisson(light).astype("f4")


def stars(flux=2e4):
    (scene := np.zeros((96, 96)))[PLACES] = flux
    return scene


def measured(counts, kernel=STAR, **options):
    return deblur.restore(counts, kernel, "poisson", "positive", **{"gain": 1} | options)


def fluxes(image):
    return ndimage.uniform_filter(np.nan_to_num(image), 7)[PLACES] * 49


@pytest.mark.parametrize(
    "sky",
    [1000 + 50 * COLUMNS, 400 - 90 * (ROWS**2 + COLUMNS**2), 50 + 80 * np.exp(ROWS + COLUMNS - 2)],
    ids=["slope", "vignetting", "glow"],
)
def test_a_sky_that_varies_is_found_under_the_stars(sky):
    result = measured(recorded(stars(), sky))
    assert np.abs(result.background_map / sky - 1).mean() < 0.01
    assert result.background == pytest.approx(sky.mean(), rel=0.01)
    assert fluxes(result.image).mean() == pytest.approx(2e4, rel=0.02)


def test_a_background_is_given_as_an_array_a_tensor_or_a_file(tmp_path):
    sky = 100 + 60 * (ROWS > 0)
    np.save(tmp_path / "sky.npy", sky)
    counts = recorded(stars(), sky)
    first, *others = (
        measured(counts, background=each, tile=tile).image
        for each, tile in ((sky, None), (torch.tensor(sky), None), (tmp_path / "sky.npy", 64))
    )
    np.testing.assert_allclose(fluxes(first), 2e4, rtol=0.03)
    np.testing.assert_allclose(list(map(fluxes, others)), [fluxes(first)] * 2, rtol=0.01)
    with pytest.raises(deblur.InputError, match=r"shape \(96, 90\)"):
        measured(counts, background=sky[:, :90])


def test_a_picture_with_no_empty_part_is_told_of(astronaut):
    counts = recorded(300 * astronaut[1, 60:156, 170:266].numpy(), 20)
    with pytest.warns(UserWarning, match="too little of the image is empty"):
        measured(counts)


def test_haze_is_not_background():
    psf = deblur.load_kernel("widefield:na=1.3,wavelength=520,index=1.515,pixel=130,step=400")
    (beads := np.zeros((14, 48, 48)))[[7, 2, 10], [12, 36, 30], [12, 30, 10]] = 3e5
    result = measured(recorded(beads, 5, psf.numpy()), psf, iterations=40)
    assert result.background == pytest.approx(5, abs=0.3)


def test_read_noise_is_not_taken_for_light():
    counts = recorded(stars(3000), 0.5) + np.random.default_rng(1).normal(0, 3, (96, 96))
    result = measured(counts - 0.5, background=0, read_noise=3)
    assert fluxes(result.image).mean() == pytest.approx(3000, rel=0.03)
    assert result.chi_squared == pytest.approx(1, abs=0.1)


def test_a_smooth_cell_stops_before_the_bead_beside_it():
    cell = (skimage.data.cell()[310:406, 380:476] - 70.0).clip(0) * 5
    (scene := np.pad(cell, ((0, 0), (0, 64))))[48, 140] = 1e5
    counts = recorded(scene, 50)
    result, early = (measured(counts, background=50, iterations=n) for n in (None, 5))
    late_error, early_error = (
        (each.image - scene)[20:-20, 20:72].std() for each in (result, early)
    )
    assert result.iterations > 15
    assert late_error < 1.15 * early_error
    assert result.image[48, 140] > 2 * early.image[48, 140]


def test_stars_in_the_corner_of_a_large_field_decide_the_count():
    scene = np.pad(stars(), ((0, 560), (560, 0)))
    result = measured(recorded(scene), background=100, effort="normal")
    np.testing.assert_allclose(fluxes(result.image[:96, 560:]), 2e4, rtol=0.04)


def test_the_reported_count_gives_the_same_result_and_chooses_the_prior():
    first = measured(counts := recorded(stars()))
    again = deblur.restore(counts, STAR, "poisson", gain=1, iterations=first.iterations)
    np.testing.assert_array_equal(again.image, first.image)
    with pytest.raises(deblur.InputError, match="positive prior"):
        deblur.restore(counts, STAR, prior="tv", iterations=5)


def test_a_series_shares_its_count_and_gain_and_other_batches_do_not():
    frames = [2.5 * recorded(stars(flux), seed=n) for n, flux in enumerate((2e4, 8e3, 3e3))]
    series = measured(np.stack(frames), gain=None, channel_axis=None)
    assert len(set(series.iterations)) == len(set(series.gain)) == 1
    unlike = np.stack([frames[0], np.roll(frames[2], 16, (0, 1)) / 2.5])
    np.testing.assert_allclose(measured(unlike, gain=None, channel_axis=None).gain, (2.5, 1), 0.06)


@pytest.mark.parametrize("scene", photometry.SCENES[2:5], ids=lambda scene: scene.name)
def test_stars_between_pixels_keep_their_flux_and_place(scene):
    bright = photometry.errors(scene, photometry.by_deblur, exposures=1)[20_000]
    assert abs(bright[:, 0].mean()) < 0.015
    assert np.sqrt(np.square(bright[:, 1:]).mean()) < 0.03


def test_the_psf_is_taken_from_stars_and_not_from_what_else_is_bright():
    counts, _, _ = photometry.Scene("", count=24).exposure(np.random.default_rng(0))
    rows, columns = np.indices(counts.shape)
    counts += 3000 * np.exp(-np.hypot(rows - 6, columns - 130) / 5).round(3)  # A galaxy.
    counts[3, 3] = 9000
    truth = photometry.Scene("").psf()
    for kernel in ("stars", "auto"):
        with pytest.warns(UserWarning, match="saturated|does not fit"):
            result = measured(counts.clip(0, 4095), kernel)
        found = centred(torch.from_numpy(result.kernel), *truth.shape).numpy()
        assert np.abs(found - truth).max() < 0.05 * truth.max()
        assert " stars, 3." in result.remarks


def test_the_psf_is_taken_from_beads_in_a_stack():
    scene = photometry.Scene("", 8, 20, (9, np.inf), is_volume=True)
    counts, truth = scene.exposure(np.random.default_rng(0))[0], scene.psf()
    result = deblur.restore(counts, "stars", "poisson", gain=1, iterations=20)
    found = centred(torch.from_numpy(result.kernel), *truth.shape).numpy()
    assert np.abs(found - truth).max() < 0.05 * truth.max()


def test_an_empty_sky_has_no_stars():
    with pytest.raises(deblur.InputError, match="no isolated"):
        measured(recorded(0 * stars()), "stars")


@pytest.mark.parametrize(
    "options", [{"noise": "poisson", "prior": "positive"}, {"prior": "tv", "kind": "photograph"}]
)
def test_one_light_gives_a_stars_width(options):
    result = deblur.restore(recorded(stars(1e5)), "light:x=48,y=24,size=25", **options)
    assert result.kernel.max() == pytest.approx(STAR.max(), rel=0.05)


def test_a_psf_that_varies_restores_counts():
    blur = deblur.VaryingBlur(
        ["gaussian:sigma=1.2", "gaussian:sigma=2"], [[[1, 0]], [[0, 1]]], (96, 96)
    )
    light = blur(torch.from_numpy(stars())).clamp_min(0).numpy()
    result = measured(np.random.default_rng(0).poisson(light + 100), blur)
    np.testing.assert_allclose(fluxes(result.image), 2e4, rtol=0.03)
    assert result.image[PLACES].min() > 3 * light[PLACES].min()


def spot(side, at):
    return np.exp(-np.square(np.indices((side, side)) - at).sum(0) / (2 * 1.7**2)) / 18.16


def test_a_recorded_psf_is_centred_exactly_and_any_other_is_told_of():
    counts = np.random.default_rng(0).poisson(1e5 * spot(64, 32) + 100)
    with pytest.warns(UserWarning, match="recorded bead"):
        image = measured(counts, np.random.default_rng(1).poisson(1e6 * spot(31, 15.4) + 500)).image
    np.testing.assert_allclose(ndimage.center_of_mass(image[27:38, 27:38]), 5, atol=0.03)
    with pytest.warns(UserWarning, match=r"move by \+0.50 in x, \+0.50 in y"):
        image = measured(counts, spot(21, 9.5)).image
    np.testing.assert_allclose(ndimage.center_of_mass(image[27:38, 27:38]), 5.5, atol=0.03)


@pytest.mark.parametrize("gap", [np.s_[24, 48], np.s_[23:26, 47:50], np.s_[:, 48]])
@pytest.mark.parametrize("kind", ["nan", "mask", "masked array"])
def test_a_core_under_a_gap_keeps_its_flux_and_place(kind, gap):
    (hidden := np.zeros((96, 96), bool))[gap] = True
    counts = np.where(hidden, np.nan if kind == "nan" else 6e4, recorded(stars(1e5)))
    counts = np.ma.masked_array(counts, hidden) if kind == "masked array" else counts
    image = measured(counts, mask=~hidden if kind == "mask" else None).image
    np.testing.assert_array_equal(
        np.ma.getmaskarray(np.ma.masked_invalid(image)), hidden * (kind != "mask")
    )
    near = np.ma.masked_invalid(image).filled(0)[19:30, 43:54]
    assert near.sum() == pytest.approx(1e5, rel=0.03)
    np.testing.assert_allclose(ndimage.center_of_mass(near), 5, atol=0.05)


def test_masked_sky_loses_its_background_too():
    assert (
        measured(recorded(stars()), mask=np.hypot(ROWS, COLUMNS) > 0.1).image[46:50, 46:50].max()
        < 20
    )


@pytest.mark.parametrize(("top", "dtype"), [(4095, "u2"), (3500, "f4"), (1023, "i4")])
def test_saturation_is_found_at_any_depth(top, dtype):
    with pytest.warns(UserWarning, match="saturated"):
        image = measured(recorded(stars(50 * top)).clip(0, top).astype(dtype)).image
    np.testing.assert_allclose(fluxes(image), 50 * top, rtol=0.05)


@pytest.mark.parametrize(("fill", "dtype"), [(-9999, "f4"), (-32768, "i2"), (9.97e36, "f4")])
def test_a_fill_value_is_set_aside(fill, dtype):
    (counts := recorded(stars()).astype(dtype))[44:47, 60:64] = fill
    with pytest.warns(UserWarning, match="taken for missing"):
        image = measured(counts).image
    np.testing.assert_array_equal(image[44:47, 60:64], counts[44:47, 60:64])
    np.testing.assert_allclose(fluxes(image.clip(0, 1e6)), 2e4, rtol=0.03)


def test_one_bright_star_leaves_the_faint_field_as_it_was(astronaut):
    scene = 120 * astronaut[1, 60:188, 170:298].numpy() + 500
    (lit := scene.copy())[12, 12] += 1e6
    noise = np.random.default_rng(0).normal(0, 1.5, scene.shape)
    plain, starred = (
        (deblur.restore(ndimage.convolve(x, STAR) + noise, STAR, prior="tv").image - scene)[
            64:, 64:
        ].std()
        for x in (scene, lit)
    )
    assert starred < 1.2 * plain


def test_the_check_passes_the_truth_and_fails_a_wrong_psf_or_gain(astronaut):
    counts = recorded(stars(1e5))
    result = measured(counts)
    assert (result.chi_squared, result.flux_kept) == pytest.approx((1, 1), abs=0.06)
    picture = recorded(300 * astronaut[1, 60:156, 170:266].numpy(), 1)
    for words, image, mistake in [
        ("does not fit", counts, {"kernel": "gaussian:sigma=2.2"}),
        ("less noisy", picture, {"gain": 8, "background": 1}),
    ]:
        with pytest.warns(UserWarning, match=f"{words}|holds") as told:
            measured(image, **mistake)
        assert words in str(told[0].message)


def test_a_background_that_is_too_low_gets_a_warning():
    counts = recorded(stars(), 120)
    with pytest.warns(UserWarning, match=r"lie at 1(19|20).*background of 100"):
        low = measured(counts, background=100).image
    assert (fluxes(low) - fluxes(measured(counts, background=120).image)).mean() > 500
