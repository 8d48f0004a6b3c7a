"""A folder's earlier results are known, with a ledger, a damaged one or none."""

import json
import os

import numpy as np
import pytest
import torch

TRUSTED = ("--noise", 0.01, "--no-linear", "--effort", "quick")  # The kernel is not tried.
QUICK = ("--kernel", "box:size=3", "--prior", "tv", *TRUSTED)


def test_a_result_of_a_run_on_one_file_is_neither_restored_again_nor_replaced(cli, photo):
    assert cli("restore", photo, *QUICK).status == 0
    before = (result := photo.with_stem("photo-restored")).read_bytes()
    ran = cli("restore", ".", *QUICK)
    assert (ran.status, "0 restored" in ran.out, "no record" in ran.err) == (0, True, True)
    ran = cli("restore", ".", *QUICK, "--strength", 2, "--overwrite")
    assert (ran.status, "never overwritten; delete it" in ran.err) == (1, True)
    assert (result.read_bytes(), len(os.listdir())) == (before, 2)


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
    assert (ran.status, "Skipping 2" in ran.out, "the ledger" in ran.err) == (0, True, True)
    assert ("0 restored" in ran.out, "a.png exists, with no record" in ran.err) == (True, True)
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

    def transform(*arguments, real=torch.fft.rfftn, **named):
        os.truncate(name, 200)
        return real(*arguments, **named)

    monkeypatch.setattr(torch.fft, "rfftn", transform)
    assert cli("restore", name, *QUICK, "-o", "out").refused("changed while")
    assert not list((tmp_path / "out").iterdir())
