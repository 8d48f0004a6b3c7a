import numpy as np
import pytest
import torch
from PIL import Image

import deblur
from deblur.files.weights import save_prior
from deblur.priors.network import Network
from deblur.training import stages
from deblur.training.pool import build_pool, draw_patch
from deblur.training.run import Training


@pytest.fixture(scope="module")
def picture():
    return (
        np.random.default_rng(0).integers(0, 255, (12, 12, 3), np.uint8).repeat(9, 0).repeat(9, 1)
    )


@pytest.fixture(scope="module")
def pool(picture):
    return build_pool([picture], 0, 1)


@pytest.mark.parametrize("lengths", [(2, 1), (1, 1), (0, 2)], ids=["first", "between", "second"])
def test_a_resumed_run_equals_an_unbroken_one(pool, lengths, tmp_path):
    plan = stages.denoising(lengths[0]), stages.deblurring(lengths[1])
    unbroken, resumed = (Training(Network(), pool, 0, plan) for _ in range(2))
    unbroken.step()
    unbroken.save(tmp_path / "checkpoint")
    resumed.resume(tmp_path / "checkpoint")
    assert resumed.step() == unbroken.step()
    torch.testing.assert_close(
        resumed.network.state_dict(), unbroken.network.state_dict(), atol=1e-7, rtol=0
    )
    with pytest.raises(deblur.InputError, match="other images or options"):
        Training(Network(), pool, 1, plan).resume(tmp_path / "checkpoint")


def test_turned_patches_stay_inside_their_picture(pool):
    random, grey = np.random.default_rng(0), np.full((100, 130, 3), 200, np.uint8)
    for side in 50 * (64, 88):
        patch = draw_patch(random, {kind: [grey] for kind in pool}, side, colour=True)
        np.testing.assert_allclose(patch, torch.full((3, side, side), patch.max()), rtol=1 / 200)


@pytest.mark.parametrize("start", ["--denoising-steps=1", "--fine-tune"])
def test_weights_from_a_users_folder_are_used(cli, photo, picture, start, tmp_path, monkeypatch):
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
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
