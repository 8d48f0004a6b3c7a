import math
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import deblur
from deblur.ground.errors import InputError
from scripts.benchmarks import scores
from scripts.benchmarks.options import Options
from scripts.benchmarks.parts import PARTS, choose
from scripts.benchmarks.roll import rolled
from scripts.benchmarks.trials import Outcome, summary


def waves(side, down=0.0, across=0.0):
    """A scene given by a formula, so that it is moved without interpolation."""
    random, (rows, columns) = np.random.default_rng(0), np.indices((side, side))
    return 0.5 + sum(
        0.04 * np.sin(u * (rows - down) + v * (columns - across) + 10 * phase)
        for u, v, phase in random.uniform(-0.6, 0.6, (10, 3))
    )


def noisy(image, deviation):
    return np.random.default_rng(1).normal(image, deviation)


@pytest.mark.parametrize("shift", [(0, 0), (3.5, -5), (-7.75, 0.25)])
def test_aligned_psnr_undoes_a_shift_and_a_gain(shift):
    assert scores.aligned_psnr(0.8 * waves(96, *shift), waves(96), 12) > 70


def test_aligned_psnr_forgives_neither_an_offset_nor_a_shift_beyond_its_border():
    assert scores.aligned_psnr(waves(96) + 0.1, waves(96), 12) < 40
    assert scores.aligned_psnr(waves(96, 7, 0), waves(96), 4) < 30


def test_aligned_psnr_of_noise_is_the_analytic_one():
    result = noisy(waves(160, 2, -3), 0.002)
    expected = -20 * math.log10(0.002)
    assert scores.aligned_psnr(result, waves(160), 12) == pytest.approx(expected, abs=0.15)


def test_colour_bytes_are_scored_as_their_mean():
    assert scores.grey(np.array([[[255, 51, 0]]], np.uint8)) == pytest.approx(0.4)


def test_tiled_psnr_averages_decibels_and_skips_blank_tiles():
    truth = waves(290)
    truth[140:] = 0.5
    deviation = np.where(np.arange(290) < 140, 0.001, 0.004)
    result = noisy(truth, deviation)
    result[140:] = noisy(truth[140:], 0.1)
    assert scores.tiled_psnr(result, truth) == pytest.approx(-20 * math.log10(0.002), abs=0.15)


def test_the_most_detailed_patch_comes_first():
    truth = np.full((640, 1280), 0.5)
    truth[100:196, 900:996] = waves(96)
    assert scores.detailed_patches(truth) == [np.s_[0:640, 640:1280], np.s_[0:640, 0:640]]


def test_gain_psnr_is_relative_to_the_peak_at_any_gain():
    truth = np.random.default_rng(0).uniform(0, 500, (16, 32, 32))
    assert scores.gain_psnr(7 * noisy(truth, 5), truth) == pytest.approx(40, abs=0.15)


def test_flux_counts_light_within_two_pixels_of_a_star():
    truth, result = np.zeros((2, 20, 60))
    truth[10, [10, 30, 50]] = 100, 200, 400
    result[12, 8], result[10, 30], result[10, 33] = 101, 190, 10
    assert scores.median_flux_error(result, truth) == pytest.approx(0.05)


def test_a_roll_draws_an_arc_about_the_corner():
    point = np.zeros((40, 200))
    point[20, 180] = 1
    trail, (rows, columns) = rolled(point, 6), np.indices(point.shape)
    angles = np.degrees(np.arctan2(rows, columns)) - math.degrees(math.atan2(20, 180))
    assert trail.sum() == pytest.approx(1, abs=0.01)
    assert (trail * np.hypot(rows, columns)).sum() == pytest.approx(math.hypot(20, 180), rel=0.01)
    assert (trail * angles).sum() == pytest.approx(0, abs=0.05)
    assert math.sqrt((trail * angles**2).sum()) == pytest.approx(6 / math.sqrt(12), rel=0.07)


def test_the_summary_counts_a_loss_of_over_three_tenths_as_worse():
    outcomes = [
        Outcome("a", 20, 19.8, False, 1),
        Outcome("b", 20, 19.6, False, 2),
        Outcome("c", 26, 26, True, 6),
    ]
    assert summary(outcomes) == (
        "3 cases, 22.00 to 21.80 dB, 1 unchanged, 1 worse; CPU seconds: mean 3.0, slowest 6.0"
    )


def test_a_suite_passes_on_the_effort_and_writes_the_chosen_pairs(tmp_path, monkeypatch):
    (tmp_path / "night").mkdir()
    for name in ("one", "two"):
        Image.new("RGB", (6, 4)).save(tmp_path / f"night/{name}.png")
    told = []

    def restore(image, **keywords):
        told.append(keywords)
        return SimpleNamespace(image=image + 9)

    monkeypatch.setattr(deblur, "restore", restore)
    PARTS["night"].run(Options(tmp_path, "quick", only="tw", pictures=tmp_path / "pairs"))
    assert told == [{"effort": "quick"}]
    with Image.open(tmp_path / "pairs/night/two.png") as pair:
        assert np.asarray(pair)[0, :, 0].tolist() == [0] * 6 + [9] * 6


@pytest.mark.parametrize("part", ["kohler", "suites", "efforts"])
def test_missing_data_points_to_its_page(part, tmp_path):
    for data in (None, tmp_path, tmp_path / "absent"):
        with pytest.raises(InputError, match=r"docs/evaluation-data\.md"):
            choose([part], data)
