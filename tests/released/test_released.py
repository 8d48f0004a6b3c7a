"""What the manual of 2358ce5 shows keeps working, and the files that releases stored still open."""

import dataclasses
import inspect
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from typer.main import get_command

import deblur
from deblur import transforms
from deblur.batch.ledger import digest
from deblur.cli.app import app
from deblur.feasibility.metrics import psnr

STORED = Path(__file__).parent
PROMISED = (STORED / "interface.txt").read_text().splitlines()
FLAGS = [line for line in PROMISED if line.startswith("deblur ")]
DIGESTS = json.loads((STORED / "ledger-digests.json").read_text())
KEYS = [line for line in PROMISED if line.startswith("metrics.json.")]


def is_offered(line):
    """A line is `name`, `name.field`, `name(parameter)` or `name(#position parameter)`."""
    name, field, position, parameter = re.fullmatch(
        r"([\w-]+)(?:\.(\w+)|\((?:#(\d+) )?(\w+)\))?", line
    ).groups()
    thing = deblur.SOLVERS.get(name) or getattr(deblur, name, None)
    thing = thing or getattr(transforms, name, None)
    if thing is None or not (field or parameter):
        return thing is not None
    if field:
        return field in [each.name for each in dataclasses.fields(thing)]
    if name == "StopReason":  # Its signature is Enum's, which changes with Python's version.
        return thing("converged") == "converged"
    parameters = inspect.signature(thing).parameters
    if position is None:
        return parameter in parameters
    by_position = [key for key, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    return by_position[int(position) :][:1] == [parameter]


def test_names_and_parameters_remain():
    assert [line for line in set(PROMISED) - {*FLAGS, *KEYS} if not is_offered(line)] == []
    assert not any(map(is_offered, ["gone", "restore(gone)", "restore(#0 kernel)", "Solution.z"]))


def test_flags_remain():
    offered = {
        f"deblur {name} {flag}"
        for name, command in get_command(app).commands.items()
        for flag in ("--help", *(f for p in command.params for f in p.opts + p.secondary_opts))
    }
    assert set(FLAGS) <= offered


def test_metrics_keep_their_keys(cli, photo, monkeypatch):
    monkeypatch.setattr("deblur.cli.compare.FIGURES", {})
    assert cli("compare", photo, "--iterations", 2).status == 0
    document = json.loads(Path("results/metrics.json").read_text())
    assert document["format"] == 1
    for line in KEYS:
        value = document
        for key in line.split(".")[2:]:
            assert key in value, line
            value = value[key]


@pytest.mark.parametrize("name", ["kernel.csv", "kernel.npy", "kernel.tif"])
def test_stored_kernels_open(name):
    expected = np.loadtxt(STORED / "kernel.csv", delimiter=",")
    np.testing.assert_allclose(deblur.load_kernel(STORED / name), expected, atol=1e-7)


@pytest.mark.parametrize("number", [2, 3])
def test_stored_weights_restore_as_well_as_they_did(astronaut, number):
    kernel, sharp = np.load(STORED / "kernel.npy"), astronaut[:, 40:200, 140:300].double()
    noise = np.random.default_rng(0).normal(0, 0.01, (160, 160, 3)).transpose(2, 0, 1)
    blurred = torch.from_numpy(ndimage.convolve(sharp.numpy(), kernel[None], mode="wrap") + noise)
    prior = deblur.load_prior(STORED / f"weights-format-{number}.safetensors")
    assert psnr(deblur.restore(blurred, kernel, 0.01, prior, "circular").image, sharp) > 34.5


def test_a_stored_varying_blur_blurs_as_it_did(astronaut):
    applied = deblur.load_blur(STORED / "blur.npz").float()(astronaut[0, 80:144, 180:244])
    np.testing.assert_allclose(applied, np.load(STORED / "blur-applied.npy"), atol=1e-5)


@pytest.mark.parametrize("folder", ["folder", "folder-format-2"])
def test_a_half_finished_folder_resumes(cli, folder):
    shutil.copytree(STORED / folder, ".", dirs_exist_ok=True)
    command = "restore", "in", "-o", "out", "--kernel", "disk:radius=2", "--strength"
    ran = cli(*command, 1.2)
    assert (ran.status, "Skipping 1" in ran.out, "no record" in ran.err) == (0, True, False)
    assert Path("out/a.png").read_bytes() == (STORED / folder / "out/a.png").read_bytes()
    assert Path("out/b.png").exists()
    assert cli(*command, 1.3).err.count("made with other options") == 2


@pytest.mark.parametrize(("options", "recorded"), DIGESTS.items(), ids=list(DIGESTS))
def test_a_format_1_ledger_is_recognised_under_any_options(cli, monkeypatch, options, recorded):
    shutil.copytree(STORED / "folder", folder := Path("folder").absolute())
    (folder / "in/b.png").unlink()
    name = "a-crop-1-2-30x40.tif" if "--crop" in options else "a.png"
    result = (folder / "out/a.png").rename(
        folder / "out" / ("a.tif" if "poisson" in options else name)
    )
    line = {"format": 1, "name": result.name, "result": digest(result)}
    line |= {"source": digest(folder / "in/a.png"), "options": recorded}
    (folder / "out/.deblur-done").write_text(json.dumps(line) + "\n")
    monkeypatch.chdir(STORED)
    ran = cli("restore", folder / "in", "-o", folder / "out", *shlex.split(options))
    assert (ran.status, "Skipping 1" in ran.out, "no record" in ran.err) == (0, True, False)
