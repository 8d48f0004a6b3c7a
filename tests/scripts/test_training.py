import numpy as np
import pytest
import torch
from PIL import Image

import deblur
from deblur.priors.network import Network
from scripts import train_prior
from scripts.training.batches import build_pool
from scripts.training.run import Training


@pytest.fixture(scope="module")
def picture():
    return (
        np.random.default_rng(0).integers(0, 255, (12, 12, 3), np.uint8).repeat(9, 0).repeat(9, 1)
    )


def test_a_resumed_run_equals_an_unbroken_one(picture, tmp_path):
    pool = build_pool([picture], 0, 1)
    unbroken, resumed = (Training(Network(), pool, seed=0, steps=2) for _ in range(2))
    unbroken.step()
    unbroken.save(tmp_path / "checkpoint")
    resumed.resume(tmp_path / "checkpoint")
    assert resumed.step() == unbroken.step()
    torch.testing.assert_close(
        resumed.network.state_dict(), unbroken.network.state_dict(), atol=1e-7, rtol=0
    )
    with pytest.raises(deblur.InputError, match="other images or options"):
        Training(Network(), pool, seed=1, steps=2).resume(tmp_path / "checkpoint")


def test_weights_from_a_users_folder_are_used(cli, photo, picture, tmp_path, monkeypatch):
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    (tmp_path / "field").mkdir()
    Image.fromarray(picture[..., 0].astype(np.uint16) * 16).save(tmp_path / "field/cells.tif")
    train_prior.main(
        tmp_path / "field", tmp_path / "mine.safetensors", steps=1, generated=1, device="cpu"
    )
    for name, options in (("mine.png", ["--weights", "mine.safetensors"]), ("packaged.png", [])):
        assert cli("restore", photo, "--kernel", "box:size=3", "-o", name, *options).status == 0
    assert (tmp_path / "mine.png").read_bytes() != (tmp_path / "packaged.png").read_bytes()
