import csv
import json
import re
import shutil
import subprocess
from functools import partial
from statistics import fmean, stdev

import numpy as np
import pytest

from deblur import SOLVERS
from deblur.cli import flags
from deblur.cli.solver_choice import choose_solvers
from deblur.experiments.sparse import Signal
from deblur.files import tables
from deblur.files.results import Spread, Summary
from deblur.plots.charts import chart

OWN = """
from dataclasses import dataclass
import deblur

@dataclass(frozen=True)
class Mine(deblur.Solver):
    step: float = 1.8

    def iterate(self, problem, x):
        while True:
            x = problem.C.project(x - self.step * problem.gradient(x))
            yield x
"""
HOSTILE = "=cmd|' /C'!A0 50% a_b #1 $x$ \\input{f} [é] θ–Λ 漢 <b>\n~^&"


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def hostile_summaries():
    values = dict.fromkeys(("snr", "psnr", "ssim", "iterations", "calls", "seconds"), Spread(-1, 2))
    return [Summary(HOSTILE, 0.01, name, 2, values) for name in (HOSTILE, "[b]")]


def test_a_whole_experiment_gives_means_spreads_and_curves(cli, album, tmp_path, monkeypatch):
    # Drawing every case's panel would take most of the time.
    monkeypatch.setattr("deblur.cli.compare.chart", lambda panels: chart(panels[:1]))
    grid = "--kernel", "box:size=3", "--kernel", "disk:radius=2", "--noise", 0.01, "--noise", 0.03
    options = (
        "--seeds",
        2,
        "--solvers",
        "cq,tv",
        "--iterations",
        3,
        "--format",
        "svg",
        "--repeats",
        1,
    )
    assert cli("compare", album / "trip", *grid, *options, "--boundary", "unknown").status == 0
    runs, table = rows("results/runs.csv"), rows("results/table.csv")
    assert (len(runs), len(table), table[0]["runs"]) == (48, 12, "6")
    keys = "kernel", "noise", "method"
    snrs = [float(run["snr"]) for run in runs if all(run[key] == table[4][key] for key in keys)]
    assert (float(table[4]["snr_mean"]), float(table[4]["snr_std"])) == pytest.approx(
        (fmean(snrs), stdev(snrs))
    )
    assert all((tmp_path / "results" / name).exists() for name in ("snr-calls.svg", "table.tex"))
    assert (table[3]["method"], len(rows("results/images.csv"))) == ("degraded", 36)
    gains = [
        float(b["snr"]) - float(a["snr"])
        for a, b in zip(runs[::2], runs[1::2], strict=True)
        if (a["kernel"], a["noise"]) == ("box:size=3", "0.01")
    ]
    paired = rows("results/differences.csv")[0]
    assert (float(paired["mean"]), float(paired["std"])) == pytest.approx(
        (fmean(gains), stdev(gains))
    )
    assert len(rows("results/curves.csv")) == sum(int(run["iterations"]) + 1 for run in runs)
    assert len(list(tmp_path.glob("results/pictures/*/restored-tv.png"))) == 12


def test_two_parameters_are_swept_together():
    choice = choose_solvers(["dang"], ["dang.inertia=0,0.5", "dang.step_size=1,1.5"])
    assert [(m.inertia, m.step_size) for m in choice.methods.values()] == [
        (0, 1),
        (0, 1.5),
        (0.5, 1),
        (0.5, 1.5),
    ]
    assert choice.points["dang inertia=0.5 step_size=1"] == ("dang step_size=1", "inertia", 0.5)


def test_reproduce_takes_a_users_solver(cli, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    ran = cli("reproduce", "li", "--solvers", "own.py:Mine,dang")
    assert "Mine cannot run this example: a LevelSet" in ran.out
    assert ran.out.count(" dang ") == 2
    assert (tmp_path / "results/li-yours.png").exists()


def test_a_users_solver_is_loaded_and_swept(cli, photo, tmp_path, monkeypatch):
    monkeypatch.setattr("deblur.cli.compare.FIGURES", {})
    (tmp_path / "own.py").write_text(OWN)
    chosen = "--solvers", "own.py:Mine,cq", "--iterations", 4
    assert cli("compare", photo, *chosen, "--set", "Mine.step=0.6:1.8:3").status == 0
    snrs = {row["method"]: float(row["snr_mean"]) for row in rows("results/table.csv")}
    assert snrs["Mine step=0.6"] < snrs["Mine step=1.2"] < snrs["Mine step=1.8"]
    assert snrs["Mine step=1.8"] == pytest.approx(snrs["cq"], abs=1e-3)
    assert (tmp_path / "results/sweep.png").exists()
    assert cli("compare", photo, "--solvers", "own.py:Yours").refused("Yours", "solvers are: Mine")
    assert cli("compare", photo, "--solvers", "own.py:dataclass").refused("subclass")
    assert cli("compare", photo, "--solvers", "cq+ball").refused("box, tv, learned")
    assert cli("compare", photo, "--set", "qu-xiu.bound=0:1").refused("FIRST:LAST:COUNT")


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [("problem.C.nearest(", "own.py, line 11: AttributeError"), ("sum(", "shaped like its start")],
)
def test_a_mistake_in_a_users_solver_gets_one_line(cli, photo, tmp_path, mistake, cause):
    (tmp_path / "own.py").write_text(OWN.replace("problem.C.project(", mistake))
    assert cli("compare", photo, "--solvers", "own.py:Mine").refused(cause)
    assert cli("compare", photo, "--solvers", "own.py").refused("own.py:CLASS")


def test_a_parameter_may_name_its_file_and_is_swept_in_order(cli, photo, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    choice = choose_solvers(["own.py:Mine"], ["own.py:Mine.step=1,0.5,1.5"])
    assert [method.step for method in choice.methods.values()] == [0.5, 1, 1.5]
    (tmp_path / "plain.py").write_text(OWN.replace("@dataclass(frozen=True)", ""))
    ran = cli("compare", photo, "--solvers", "plain.py:Mine", "--set", "Mine.step=1")
    assert ran.refused("dataclass")


def test_short_times_show_in_a_table():
    (each, _) = hostile_summaries()
    each.values["seconds"] = Spread(0.004, None)
    assert tables.rows_of([each])[0][-1] == "0.004"


def test_a_run_that_diverges_is_not_averaged_in_silence(cli, photo, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    ran = cli("compare", photo, "--solvers", "own.py:Mine", "--set", "Mine.step=1e9", "--seeds", 2)
    assert "Mine diverged in 2" in ran.err


def test_files_that_no_comparison_wrote_are_not_replaced(cli, photo, tmp_path):
    (tmp_path / "snr.png").write_text("precious")
    assert cli("compare", photo, "-o", ".").refused("--overwrite")


def test_names_stay_text_in_a_spreadsheet_and_in_markdown():
    (_, row, _) = csv.reader(tables.summary_csv(hostile_summaries()).decode().splitlines())
    assert (row[0][:2], row[2][:2], row[4]) == ("'=", "'=", "-1")
    lines = tables.markdown(hostile_summaries()).decode().splitlines()
    assert {line.replace("\\|", "").count("|") for line in lines} == {10}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no pdflatex")
def test_the_latex_table_compiles(tmp_path):
    (tmp_path / "table.tex").write_bytes(tables.latex(hostile_summaries()))
    text = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    (tmp_path / "paper.tex").write_text(text)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-500:]


def test_all_solvers_can_take_a_set():
    assert list(choose_solvers(["all+tv"], []).methods) == [f"{name}+tv" for name in SOLVERS]


def test_the_best_of_each_column_is_bold_unless_it_missed_the_tolerance():
    def row(method, snr, calls, missed=0):
        values = {"snr": Spread(snr, None), "calls": Spread(calls, None)}
        return Summary("k", 0.01, method, 1, values, missed)

    rivals = row("degraded", 1, 0), row("a", 3.001, 9), row("b", 3.004, 4, 1), row("c", 2, 7)
    assert tables.latex(rivals).decode().splitlines()[6:10] == [
        r"degraded & $1.00$ &  \\",
        r"a & $\mathbf{3.00}$ & $9$ \\",
        r"b & $\mathbf{3.00}$ & ${>}4$ \\",
        r"c & $2.00$ & $\mathbf{7}$ \\",
    ]


def test_one_command_makes_a_section_of_experiments(cli, album, tmp_path, monkeypatch):
    # Further sparsities only repeat the panels, which take most of the time.
    monkeypatch.setattr(flags, "Sparse", partial(flags.Sparse, sparsity=[10]))
    (tmp_path / "own.py").write_text(
        OWN.replace("self.step *", "self.step / problem.A.norm(x)**2 *")
    )
    images = album / "a.png", album / "c.tif"
    methods = "--solvers", "own.py:Mine,cq,cq+box", "--label", f"Mine={HOSTILE}", "--label", "cq=CQ"
    options = "--tolerance", 0.1, "--iterations", 9, "--repeats", 1, "--format", "pdf", "--sparse"
    assert cli("compare", *images, *methods, *options).status == 0
    folder = tmp_path / "results"
    named = re.findall(r"\\results/([^}]+)", (folder / "experiments.tex").read_text())
    assert {"tables/2-c.tex", "montage.pdf", "step-norm.pdf", "sparse/signals-1.pdf"} < set(named)
    assert not any(b"/Type3" in (folder / name).read_bytes() for name in named)
    assert [run["method"] for run in rows(folder / "runs.csv")][1:3] == ["CQ", "CQ+box"]
    mine, ours = rows(folder / "sparse/runs.csv")[:2]
    for name in ("objective", "error", "calls"):
        assert float(mine[name]) == pytest.approx(float(ours[name]))
    if shutil.which("pdflatex"):
        (tmp_path / "paper.tex").write_text(
            r"\documentclass{article}\usepackage{booktabs,graphicx}\newcommand{\results}{results}"
            r"\begin{document}\input{results/experiments}\end{document}"
        )
        done = subprocess.run(["pdflatex", "-halt-on-error", "paper"], capture_output=True)
        assert done.returncode == 0, done.stdout[-500:]


def test_sparse_recovery_scores_what_numpy_finds(cli):
    options = "--size", "12x30", "--sparsity", 2, "--noise", 0.1, "--seed", 4, "--seeds", 2
    assert cli("sparse", *options, "--solvers", "relaxed-cq", "--iterations", 1).status == 0
    problem, truth = Signal(2, 12, 30, 0.1, seed=5).problem()
    A, b, radius = problem.A.matrix.numpy(), problem.Q.centre.numpy(), problem.Q.radius
    assert (np.count_nonzero(truth), np.linalg.norm(A @ truth.numpy() - b)) == (
        2,
        pytest.approx(radius),
    )
    x = 1.8 / np.linalg.norm(A, 2) ** 2 * A.T @ b * (1 - radius / np.linalg.norm(b))
    (_, run) = rows("results/runs.csv")
    assert float(run["mse"]) == pytest.approx(np.mean((x - truth.numpy()) ** 2))
    assert float(run["objective"]) == pytest.approx((np.linalg.norm(A @ x - b) - radius) ** 2 / 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["sparse", "--size", "120"], "120x512"),
        (["sparse", "--size", "99999x99999"], "entries"),
        (["sparse", "--sparsity", 513], "sparsity"),
        (["sparse", "--solvers", "cq+tv"], "for images"),
        (["compare", "--solvers", "tv", "--sparse"], "no prior"),
        (["compare", "--label", "lopez=L"], "SOLVER=TEXT"),
        (["compare", "--label", "tv=qu-xiu"], "two rows"),
        (["compare", "--criterion", "mse"], "tolerance"),
        (["compare", "--tolerance", "nan"], "tolerance"),
        (["compare", "--tolerance", 1, "--criterion", "luck"], "relative-step"),
        (["compare", "--dtype", "half"], "float64"),
        (["compare", "--start", "truth"], "observation"),
        (["compare", "--radius", -1], "radius"),
    ],
)
def test_bad_settings_get_one_line_before_any_work(cli, tmp_path, arguments, cause):
    assert cli(*arguments).refused(cause)
    assert not (tmp_path / "results").exists()


def test_a_label_leaves_the_keys_of_the_metrics_alone(cli, photo, tmp_path, monkeypatch):
    monkeypatch.setattr("deblur.cli.compare.FIGURES", {})
    ran = cli(
        "compare", photo, "--label", "qu-xiu=Algorithm 3.1", "--iterations", 5, "--repeats", 1
    )
    record = json.loads((tmp_path / "results/metrics.json").read_text())["solvers"]["qu-xiu"]
    assert (record["label"], len(record["objective"])) == ("Algorithm 3.1", 6)
    assert "Algorithm 3.1" in ran.out
    assert (tmp_path / "results/restored-qu-xiu.png").exists()
