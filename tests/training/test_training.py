from collections import Counter
from itertools import count, islice

import numpy as np
import pytest
import torch
from PIL import Image

import deblur
from deblur.files.weights import save_prior
from deblur.priors.network import Network
from deblur.training.descent import Budget, descend, replayed
from deblur.training.objectives import prior
from deblur.training.pool import draw_patch


@pytest.fixture(scope="module")
def picture():
    return (
        np.random.default_rng(0).integers(0, 255, (12, 12, 3), np.uint8).repeat(9, 0).repeat(9, 1)
    )


def test_a_resumed_run_equals_an_unbroken_one(pool, tmp_path):
    def trained(checkpoint=None, stop=None, recipe=""):
        torch.manual_seed(0)
        network, cut = Network(), lambda steps, _: steps[:stop]
        budget = Budget(2, checkpoint=checkpoint, checkpoint_every=1, recipe=recipe, track=cut)
        descend(network, prior.loss_of(network, 0, pool, 2, denoising_steps=1), budget)
        return network.state_dict()

    halfway, whole = trained(tmp_path / "c", 1), trained()
    torch.testing.assert_close(trained(tmp_path / "c"), whole, atol=1e-7, rtol=0)
    assert not halfway["schedule"].allclose(whole["schedule"])
    with pytest.raises(deblur.InputError, match="other images or options"):
        trained(tmp_path / "c", recipe="another")


def test_a_run_ends_when_its_minutes_are_spent():
    network, steps = torch.nn.Linear(1, 1), []

    def loss(step):
        steps.append(step)
        return network.weight.sum()

    descend(network, loss, Budget(10**4, minutes=1e-4))
    assert 0 < len(steps) < 10**4


def test_examples_are_replayed_as_often_as_is_asked():
    batches = islice(replayed(np.random.default_rng(0), count(), 6, 4), 200)
    uses = Counter(example for batch in batches for example in batch)
    assert uses.total() / max(uses) == pytest.approx(4, rel=0.05)


def test_turned_patches_stay_inside_their_picture(pool):
    random, grey = np.random.default_rng(0), np.full((100, 130, 3), 200, np.uint8)
    for side in 50 * (64, 88):
        patch = draw_patch(random, {kind: [grey] for kind in pool}, side, colour=True)
        np.testing.assert_allclose(patch, torch.full((3, side, side), patch.max()), rtol=1 / 200)


@pytest.mark.parametrize("start", ["--denoising-steps=1", "--fine-tune"])
def test_weights_from_a_users_folder_are_used(cli, photo, picture, start, tmp_path, monkeypatch):
    monkeypatch.setattr("deblur.cli.train.batch_on", lambda *_: 2)  # Any batch moves the weights.
    (tmp_path / "field").mkdir()
    Image.fromarray(picture[..., 0].astype(np.uint16) * 16).save(tmp_path / "field/cells.tif")
    ran = cli("train", "field", "-o", "mine.safetensors", "--steps=1", "--generated=1", start)
    assert ran.status == 0
    assert ran.out.index("Reading") < ran.out.index("Drawing") < ran.out.index("Training")
    for name, options in (("mine.png", ["--weights", "mine.safetensors"]), ("packaged.png", [])):
        assert cli("restore", photo, "--kernel", "box:size=3", "-o", name, *options).status == 0
    assert (tmp_path / "mine.png").read_bytes() != (tmp_path / "packaged.png").read_bytes()


@pytest.mark.parametrize(
    ("option", "message"), [("--fine-tune", "is an input"), ("--no-fine-tune", "needs --fine-tune")]
)
def test_weights_to_refine_are_never_overwritten_or_ignored(cli, option, message, tmp_path):
    save_prior(path := tmp_path / "mine.safetensors", Network())
    assert cli("train", ".", "-o", path, "--weights", path, "--overwrite", option).refused(message)
