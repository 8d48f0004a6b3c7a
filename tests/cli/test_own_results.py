"""A folder's earlier results are known, with a ledger, a damaged one or none."""

import json
import os

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from deblur.batch.likeness import resembles
from deblur.batch.restored import RestoredPages

QUICK = ("--kernel", "box:size=3", "--prior", "tv")


def faint_field(seed, shape=(96, 96)):
    """Counts on a sloping sky, and the scene that a restoration would give."""
    random, scene = np.random.default_rng(seed), np.zeros(shape)
    scene[tuple(random.integers(4, side - 4, 6) for side in shape)] = 1500
    sky = 100 + np.linspace(0, 30, shape[-1])
    return random.poisson(ndimage.gaussian_filter(scene, 1.5) + sky).astype("u2"), scene.astype(
        "f4"
    )


@pytest.mark.parametrize("shape", [(96, 96), (9, 96, 96)])
def test_a_faint_field_resembles_its_own_scene_and_no_other(tmp_path, shape):
    for seed in range(4):
        for name, samples in zip(("in", "out"), faint_field(seed, shape), strict=True):
            tifffile.imwrite(tmp_path / f"{name}{seed}.tif", samples)
    found = [
        [resembles(tmp_path / f"in{n}.tif", tmp_path / f"out{m}.tif", None, 1) for m in range(4)]
        for n in range(4)
    ]
    np.testing.assert_array_equal(found, np.eye(4))


@pytest.mark.parametrize("damage", ["digit", "type", "junk"])
def test_a_damaged_ledger_is_named_and_blames_no_result(cli, album, damage):
    command, ledger = (
        ("restore", "album/trip", "-o", "out", *QUICK),
        album.parent / "out/.deblur-done",
    )
    assert cli(*command).status == 0
    first, *rest = ledger.read_text().splitlines()
    change = {"source": "0" * 64} if damage == "digit" else {"format": []}
    first = "[" * 9999 if damage == "junk" else json.dumps(json.loads(first) | change)
    ledger.write_text("\n".join([first, *rest]))
    ran = cli(*command)
    assert (ran.status, "Skipping 3" in ran.out, "the ledger" in ran.err) == (0, True, True)
    (album.parent / "out/a.png").write_bytes(b"\x89PNG")
    assert "a.png exists, and is damaged" in cli(*command).err


def test_results_are_not_restored_again_whatever_their_names_or_folder(cli, photo, tmp_path):
    photo.rename("a\nb.png")
    assert "1 restored" in cli("restore", ".", "-o", "out", *QUICK).out
    assert "1 restored" in cli("restore", ".", *QUICK).out
    assert "0 restored" in cli("restore", ".", *QUICK).out
    found = sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.png"))
    assert found == ["a\nb-restored.png", "a\nb.png", "out/a\nb.png"]


@pytest.mark.parametrize("name", ["photo.png", "stack.npy"])
def test_an_input_that_is_cut_during_its_run_fails(cli, photo, monkeypatch, tmp_path, name):
    np.save("stack.npy", np.random.default_rng(0).random((3, 48, 48)))

    def restore(self, page, real=RestoredPages.restore):
        os.truncate(name, 200)
        return real(self, page)

    monkeypatch.setattr(RestoredPages, "restore", restore)
    assert cli("restore", name, *QUICK, "-o", "out").refused("changed while")
    assert not list((tmp_path / "out").iterdir())
