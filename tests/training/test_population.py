import numpy as np
import pytest
import skimage.data
import torch

from deblur.diagnosis.blind.scoring.calibration import Calibration
from deblur.diagnosis.blind.scoring.features import FACTS
from deblur.training.population.calibrating import Table, fit
from deblur.training.population.cases import KINDS, draw_case
from deblur.training.population.trials import Trial


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_seeded_and_loses_detail_unless_it_is_sharp(kind):
    first, again = (
        draw_case(np.random.default_rng(1), skimage.data.astronaut(), kind) for _ in "ab"
    )
    np.testing.assert_array_equal(first.picture, again.picture)
    assert np.array_equal(first.picture, first.truth) == (kind == "sharp")


def test_a_trial_is_cached_with_what_its_candidates_gain(tmp_path, monkeypatch):
    for module in ("cases", "trials"):
        monkeypatch.setattr(f"deblur.training.population.{module}.SIDE", 176)
    first = Trial.cached(tmp_path, [skimage.data.astronaut()], 0, 0)
    again = Trial.cached(tmp_path, [], 0, 0)
    assert (first.kind, again.gains) == ("shake", first.gains)
    assert max(first.gains) > 2 > min(first.gains)


def test_the_calibration_recovers_a_known_law():
    facts = torch.randn(400, FACTS) * 3 + 1
    table = Table(facts, 0.5 * facts[:, 0] - 0.2 * facts[:, 4] + 1, torch.arange(400) // 4)
    fit(network := Calibration(), table, 400)
    assert (network(facts) - table.gains).abs().mean() < 0.05
