from functools import partial

import pytest

from deblur.cli.reproduce import PAPERS
from deblur.experiments.papers import kesornprom, shehu_gibali


@pytest.mark.parametrize(
    ("paper", "printed", "figures"),
    [
        ("li", "(-0.4305, 0.0774, 0.1048)", 1),
        ("wang-yang", "converged", 1),
        ("kesornprom-cholamjiak", "cannot be matched", 1),
        ("mamat", "2434", 2),
        ("shehu-gibali", "21.26", 9),
    ],
)
def test_each_paper_prints_and_draws(cli, tmp_path, monkeypatch, paper, printed, figures):
    monkeypatch.setitem(PAPERS, "mamat", [partial(each, iterations=20) for each in PAPERS["mamat"]])
    monkeypatch.setattr(kesornprom, "CASES", kesornprom.CASES[:1])  # test_references.py runs all.
    brief = partial(shehu_gibali.sparse_recovery, iterations=20)
    monkeypatch.setattr(shehu_gibali, "sparse_recovery", brief)
    monkeypatch.setattr("deblur.plots.style.DPI", 30)
    ran = cli("reproduce", paper)
    assert ran.status == 0
    assert printed in ran.out
    assert len(list(tmp_path.glob("results/*.png"))) == figures


def test_an_unknown_paper_lists_the_known(cli):
    assert cli("reproduce", "newton").refused("shehu-gibali")


def test_all_names_every_paper(cli, monkeypatch):
    monkeypatch.setattr("deblur.cli.reproduce.PAPERS", {"li": ()})
    assert cli("reproduce", "all").status == 0
