import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage

from deblur.diagnosis.blind.scoring.scorer import KernelScorer
from deblur.training.descent import Budget
from deblur.training.pool import build_pool
from deblur.training.scorer.candidates import aligned
from deblur.training.scorer.run import fit, stored_candidate_sets


def test_the_ground_truth_is_registered_to_a_result():
    sharp = ndimage.gaussian_filter(skimage.data.camera()[100:228, 200:328] / 255, 1)
    moved = ndimage.shift(sharp, (3.3, -5.6), mode="mirror")
    found = aligned(torch.from_numpy(sharp), torch.from_numpy(moved))
    np.testing.assert_allclose(found[8:-8, 8:-8], moved[8:-8, 8:-8], atol=0.01)


def test_candidate_sets_are_cached_and_the_scorer_learns_from_them(tmp_path):
    pool = build_pool([skimage.data.astronaut()[:256, :256]], 0, 1)
    sets = stored_candidate_sets(tmp_path, pool, 0, 0)
    again = stored_candidate_sets(tmp_path, {}, 0, 0)
    assert again[0].gains == pytest.approx(sets[0].gains)
    scorer, first = KernelScorer(), sets[0]

    def miss():
        with torch.no_grad():
            totals = scorer(first.planes.float(), first.facts).flatten(1).logsumexp(1)
        return (totals - first.errors.sum((1, 2)).log()).abs().mean()

    before = miss()
    fit(scorer, [first], Budget(12, 0), batch=2)
    assert miss() < before
