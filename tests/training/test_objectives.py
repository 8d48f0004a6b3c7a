import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage

from deblur.diagnosis.blind.fitting.networks import FittingNetworks
from deblur.diagnosis.blind.scoring.calibration import Calibration
from deblur.diagnosis.blind.scoring.features import FACTS
from deblur.feasibility import kernels
from deblur.feasibility.operators.fourier import transfer_function
from deblur.priors.packaged import packaged
from deblur.training.descent import Budget, descend
from deblur.training.objectives import calibration, fitting
from deblur.training.objectives.shots import aligned
from scripts.train import RECIPES

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("name", "batch"),
    [
        ("light-prior", 4),
        ("motion-reader", 16),
        ("region-scorer", 2),
        ("repair", 1),
        ("blur-map", 4),
        ("verifier", 4),
        ("scorer", 2),
    ],
)
def test_a_packaged_network_does_better_than_a_new_one_which_gets_gradients(pool, name, batch):
    recipe = RECIPES[name]
    new = recipe.kind() if recipe.start is None else recipe.start(pool)
    trained = packaged(recipe.kind, name.replace("-", "_"), CPU)
    losses = [recipe.loss_of(x, np.random.default_rng(0), pool, batch)(0) for x in (new, trained)]
    assert losses[1] < losses[0]
    losses[0].backward()
    assert all(each.grad.isfinite().all() for each in new.parameters())


@torch.no_grad()
def test_the_packaged_search_finds_better_kernels_than_a_new_one(pool):
    new, trained = (
        sum(fitting.search_losses(np.random.default_rng(1), pool, each, 2, (15,)))
        for each in (FittingNetworks(), packaged(FittingNetworks, "fitting", CPU))
    )
    assert trained < new


def test_a_kernel_is_compared_with_the_truth_at_its_best_shift():
    true = kernels.centred(kernels.gaussian(1.5), 21, 21)[None, None]
    own = true.roll((3, -2), (2, 3)).lerp(true.roll((4, -2), (2, 3)), 0.5)
    spectra = (transfer_function(each, (32, 32)) for each in (own, true))
    assert fitting.shift_between(*spectra, (32, 32))[0].tolist() == pytest.approx(
        [3.5, -2], abs=0.05
    )


def test_the_ground_truth_is_registered_to_a_result():
    sharp = ndimage.gaussian_filter(skimage.data.camera()[100:228, 200:328] / 255, 1)
    moved = ndimage.shift(sharp, (3.3, -5.6), mode="mirror")
    found = aligned(torch.from_numpy(sharp), torch.from_numpy(moved))
    np.testing.assert_allclose(found[8:-8, 8:-8], moved[8:-8, 8:-8], atol=0.01)


def test_a_trial_tells_what_each_candidate_gains(pool):
    trial = next(calibration.trials(np.random.default_rng(0), pool, 128))
    assert trial.facts.shape == (len(trial.gains), FACTS)
    assert trial.gains.max() > max(0.5, trial.gains.min())


def test_the_calibration_recovers_a_known_law():
    facts, network = torch.randn(400, FACTS), Calibration()
    trial = calibration.Trial(facts, 0.5 * facts[:, 0] - 0.2 * facts[:, 4] + 1)
    descend(network, lambda _: calibration.error(network, trial), Budget(200), 20)
    assert (network(facts) - trial.gains).abs().mean() < 0.05
