from dataclasses import replace
from xml.etree import ElementTree

import pytest
import torch

import deblur
from deblur.files.results import Panel
from deblur.plots.charts import chart
from deblur.plots.sheets import busiest_detail
from deblur.plots.style import save_figure


@pytest.fixture(scope="module")
def solutions(face):
    return deblur.compare(
        face[:1, :20, :20], list(deblur.SOLVERS), iterations=3, repeats=1
    ).solutions


def test_control_characters_in_a_label_leave_an_svg_well_formed(solutions, tmp_path):
    save_figure(deblur.plot_history({"a\x07\x1b\uffff": solutions["cq"]}), tmp_path / "a.svg")
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")
    assert r"a\x07\x1b\uffff" in (tmp_path / "a.svg").read_text()


def test_curves_are_the_history_and_labels_stay_text(solutions, tmp_path):
    figure = deblur.plot_history({r"_$\nonsense{$": solutions["cq"]})
    assert list(figure.axes[0].lines[0].get_ydata()) == solutions["cq"].history.snr
    assert "nonsense" in figure.axes[0].get_legend().get_texts()[0].get_text()
    save_figure(figure, tmp_path / "snr.png")


def test_many_curves_are_shared_among_panels(solutions):
    counts = [len(axes.lines) for axes in deblur.plot_history(solutions).axes]
    assert sum(counts) == len(solutions)
    assert max(counts) <= 7


def test_panels_share_one_legend_and_a_label_keeps_its_style():
    line = [0, 1], [2, 3]
    curves = {"_a": line, "b": line}, {"b": line}
    figure = chart([Panel("title", "x", "y", each, linear=True) for each in curves])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_a", "b"]
    assert figure.axes[0].lines[1].get_color() == figure.axes[1].lines[0].get_color()


def test_the_detail_is_where_the_edges_are():
    image = torch.zeros(1, 200, 300)
    image[:, 150:170, 30:50] = torch.rand(20, 20)
    top, left, side = busiest_detail(image)
    assert top <= 150 < 170 <= top + side
    assert left <= 30 < 50 <= left + side


def test_a_logarithmic_time_axis_begins_at_the_first_step(solutions):
    def timed(seconds):
        return replace(solutions["cq"], history=replace(solutions["cq"].history, seconds=seconds))

    both = {"quick": timed([1e-4, 0.01, 0.02, 0.03]), "slow": timed([1e-4, 1, 2, 3])}
    (axes,) = deblur.plot_history(both, against="seconds").axes
    assert (axes.get_xscale(), list(axes.lines[1].get_xdata())) == ("log", [1, 2, 3])


def test_a_level_line_has_no_points():
    curves = {"swept": ([1, 2], [2, 3]), "level": ([], [5])}
    (axes,) = chart([Panel("title", "x", "y", curves, linear=True)]).axes
    assert (axes.lines[1].get_marker(), list(axes.lines[1].get_ydata())) == ("None", [5, 5])
    assert axes.get_ylim()[1] >= 5


def test_solutions_need_labels(solutions):
    with pytest.raises(deblur.InputError, match="by label"):
        deblur.plot_history(solutions["cq"])


def test_plain_methods_get_a_panel_of_their_own_in_a_pdf_with_no_type_3_font(solutions, tmp_path):
    some = {name: solutions[name] for name in ("cq", "lopez", "dang")}
    figure = deblur.plot_history(some, "objective", plain=["cq", "dang"])
    assert [len(axes.lines) for axes in figure.axes] == [2, 1]
    figure.savefig(tmp_path / "a.pdf")
    written = (tmp_path / "a.pdf").read_bytes()
    assert (b"/FontFile2" in written, b"/Type3" in written) == (True, False)
