import json

import numpy as np
import pytest
from PIL import Image

import deblur
from deblur.cli import compare


@pytest.fixture
def quick(cli, monkeypatch, tmp_path):
    """Run with no figures, which take most of the time, and return the metrics."""
    monkeypatch.setattr(compare, "FIGURES", {})

    def run(*arguments):
        assert cli("compare", "--iterations", 4, *arguments).status == 0
        return json.loads(
            (tmp_path / "results/metrics.json").read_text(), parse_constant=pytest.fail
        )

    return run


def test_the_script_is_not_taken_for_the_package(python, photo, tmp_path, request):
    script = request.config.rootpath / "scripts/deblur.py"
    ran = python(script, photo, "--iterations", 3, "-o", tmp_path / "out", cwd=tmp_path)
    assert (ran.status, ran.err) == (0, "")
    assert all(word in ran.out for word in ("PSNR", "SSIM", "max_iterations", "inertial-tseng"))
    assert {path.name for path in (tmp_path / "out").iterdir()} >= {
        *("degraded.png", "restored-qu-xiu.png", "restored-tv.png", "comparison.png"),
        *("snr.png", "snr-time.png", "step-norm.png", "metrics.json"),
    }


def test_help_does_not_import_torch(python):
    ran = python("-X", "importtime", "scripts/deblur.py", "--help")
    assert "--solvers" in ran.out
    assert "typer" in ran.err
    assert "torch" not in ran.err


def test_metrics_have_the_promised_format_and_follow_the_seed(quick, photo):
    first, again, other = (quick(photo, "--seed", seed) for seed in (1, 1, 2))
    record = first["solvers"]["qu-xiu"]
    assert (first["format"], first["settings"]["seed"]) == (1, 1)
    assert (len(record["snr"]), len(record["step_norm"]), record["stop_reason"]) == (
        5,
        4,
        "max_iterations",
    )
    assert record["snr"][0] == pytest.approx(first["degraded"]["snr"], abs=1e-3)
    assert record["snr"] == again["solvers"]["qu-xiu"]["snr"] != other["solvers"]["qu-xiu"]["snr"]


def test_no_image_means_the_sample(quick):
    assert quick("--solvers", "cq")["settings"]["image"] == "astronaut.png"


def test_all_solvers_run_and_parameters_reach_them(quick, photo):
    solvers = quick(photo, "--solvers", "all", "--set", "alternated-inertial-cq.inertia=0")[
        "solvers"
    ]
    assert len(solvers) == 19
    assert solvers["alternated-inertial-cq"]["snr"] == solvers["qu-xiu"]["snr"]


def test_repeated_solvers_add_up(quick, photo):
    assert list(quick(photo, "--solvers", "qu-xiu", "--solvers", "cq")["solvers"]) == [
        "qu-xiu",
        "cq",
    ]


def test_a_black_image_without_noise_is_valid(cli, tmp_path):
    Image.new("L", (16, 16)).save(tmp_path / "black.png")
    ran = cli("compare", "black.png", "--noise", 0)
    assert (ran.status, ran.out.count("converged")) == (0, 5)
    assert json.loads((tmp_path / "results/metrics.json").read_text())["solvers"]["tv"]["snr"] == [
        None
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["lenna.png"], "data/astronaut.png"),
        (["zero.csv"], "not an image"),
        (["photo.png", "--solvers", "newton"], "qu-xiu"),
        (["photo.png", "--kernel", "blob"], "disk:radius"),
        (["photo.png", "--kernel", "zero.csv"], "all zero"),
        (["photo.png", "--kernel", "nan.npy"], "NaN"),
        (["photo.png", "--kernel", "box:size=45"], "larger than the image"),
        (["photo.png", "--noise", "-1"], "noise"),
        (["photo.png", "--noise", "much"], "--noise"),
        (["photo.png", "--set", "alternated-inertial-cq.inertia=0.5"], "0.3333"),
        (["photo.png", "--set", "qu-xiu.colour=1"], "shrink"),
        (["photo.png", "--set", "qu-xiu.bound=0.5,1"], "--set qu-xiu: bound"),
        (["photo.png", "--solvers", "cq,tv", "--set", "step_size=1"], "take parameters: cq"),
        (["photo.png", "--device", "cuda:99"], "not available"),
        (["photo.png", "--max-megapixels", "0.001"], "--max-megapixels"),
        (["photo.png", "-o", "photo.png/out"], "cannot write"),
        (["degraded.png", "-o", "."], "never overwritten"),
        (["[red]\x1b[2J\n.png"], r"[red]\x1b[2J\n.png"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(cli, photo, tmp_path, arguments, cause):
    (tmp_path / "zero.csv").write_text("0,0\n0,0")
    (tmp_path / "degraded.png").write_bytes(photo.read_bytes())
    np.save(tmp_path / "nan.npy", [[1, np.nan]])
    assert cli("compare", *arguments).refused(cause)
    assert not (tmp_path / "results").exists()


def test_idle_runs_and_files_of_an_earlier_comparison_are_pointed_out(cli, quick, photo):
    quick(photo, "--solvers", "cq,lopez")
    ran = cli("compare", photo, "--solvers", "cq", "--noise", 5)
    assert "1 of 1 runs took no step" in ran.err
    assert "still holds restored-lopez.png from" in ran.err
    assert "Iterations" in ran.out


def test_the_library_takes_one_name_and_refuses_integers(face):
    image = face[:, :16, :16]
    assert list(deblur.compare(image, "cq", iterations=1).scores) == ["cq"]
    with pytest.raises(deblur.InputError, match="floats"):
        deblur.compare((image * 255).byte())
