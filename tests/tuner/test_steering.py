from dataclasses import replace
from pathlib import Path

import pytest
import torch

from deblur import Blur
from deblur.diagnosis.findings import Verdict
from deblur.feasibility import kernels
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.files.blurs import load_blur
from deblur.files.images import write_tensor
from deblur.files.stack import places_along
from deblur.ground.options import Options
from deblur.tuner.state import history
from deblur.tuner.state.axes import Axes
from deblur.tuner.state.candidates import Candidate
from deblur.tuner.state.gestures import Gesture, marked_line
from deblur.tuner.state.settings import IncompleteError, Mode, Settings


def after(settings, tool, *points):
    return Gesture(tool, points, 4, (100, 80)).applied_to(settings)


def diagnosed(workspace):
    request = workspace.session.request(workspace.settings.choices(), 0)
    return request, workspace.session.findings(request, lambda share: None)[0].diagnosis


def test_the_automatic_result_comes_first():
    assert Settings.starting_from(Options()).choices().options == Options()


@pytest.mark.parametrize(
    "fields",
    [
        {"mode": Mode.AREA, "left": 0, "top": 0, "width": 50},
        {"mode": Mode.LIGHT, "x": 4},
        {"mode": Mode.MOTION, "angle": None},
        {"mode": Mode.DEFOCUS, "radius": None},
        {"mode": Mode.GIVEN, "formula": " "},
    ],
    ids=lambda fields: fields["mode"].name,
)
def test_an_incomplete_choice_gives_no_result(fields):
    with pytest.raises(IncompleteError):
        Settings(**fields).choices()


@pytest.mark.parametrize(
    ("tool", "points"),
    [
        ("line", [(9, 9)]),
        ("line", [(9, 9), (10, 9)]),
        ("line", [(-30, 9), (-10, 9)]),
        ("area", [(9, 9), (60, 10)]),
        ("area", [(110, 9), (190, 70)]),
        ("light", [(100, 9)]),
        ("paint", [(-6, 9), (-6, 70)]),
        ("erase", [(9, 9)]),
    ],
)
def test_a_slip_or_a_miss_changes_nothing(tool, points):
    assert after(Settings(), tool, *points) == Settings()


def test_a_light_is_resized_by_a_drag_alone():
    assert after(Settings(), "light", (9, 9), (10, 9)).light == (9, 9, 61)
    assert after(Settings(), "light", (9, 9), (9, 12)).light == (9, 9, 7)


def test_strokes_may_start_outside_and_erasing_all_leaves_no_mask():
    assert after(Settings(), "area", (-9, -9), (60, 99)).area == (0, 0, 60, 80)
    painted = after(Settings(), "paint", (-20, 9), (2, 9))
    assert painted.strokes[0].points == ((-20, 9), (2, 9))
    assert after(painted, "erase", (-20, 9), (2, 9)).strokes == ()


def test_a_drawn_line_stays_and_follows_its_fields():
    drawn = after(Settings(), "line", (10, 20), (20, 20))
    assert marked_line(drawn) == [(10, 20), (20, 20)]
    turned = marked_line(drawn.edited(angle=90, length=4))
    assert turned == [pytest.approx((15, 22)), pytest.approx((15, 18))]
    assert marked_line(drawn.edited(mode=Mode.AUTO)) is None


def test_a_run_of_one_control_is_undone_as_one_step(monkeypatch):
    steps, clock = history.History(0), [0.0]
    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    for value, control in ((1, "slider"), (2, "slider"), (3, ""), (4, ""), (5, "a"), (4, "a")):
        steps.add(value, control)
    steps.add(6, "slider")
    clock[0] += 2
    steps.add(7, "slider")
    undone = []
    while steps.can_undo:
        steps.undo()
        undone.append(steps.present)
    assert undone == [6, 4, 3, 2, 0]
    steps.redo()
    assert (steps.present, steps.can_redo) == (2, True)
    steps.add(9)
    assert not steps.can_redo


def test_the_estimate_before_paint_is_offered_and_can_be_kept(start):
    workspace = start().workspace
    request, found = diagnosed(workspace)
    halves = torch.eye(2, dtype=torch.float64)[:, None]
    field = VaryingBlur([kernels.motion(5, 0), kernels.motion(5, 90)], halves, (96, 104))
    workspace.candidates.of(request, replace(found, field=field, verdict=Verdict.FOUND))
    workspace.change(after(workspace.settings, "paint", (9, 9)))
    painted = replace(request, choices=workspace.settings.choices())
    assert len(workspace.candidates.of(painted, found)) == 1
    offered = workspace.candidates.of(painted, replace(found, kernel=kernels.disk(2)))
    assert offered[1].title == "Before paint"
    workspace.pick(offered, 1)
    workspace.change(after(workspace.settings, "paint", (50, 9)))
    assert load_blur(workspace.settings.choices().options.kernel).kernels.allclose(
        field.kernels.double()
    )
    workspace.edit(mode=Mode.AUTO)
    assert workspace.settings.choices().options.is_blind


def test_an_image_that_was_left_alone_is_not_called_sharp(start):
    unchanged = replace(diagnosed(start().workspace)[1], kernel=torch.ones(1, 1))
    verdicts = Verdict.UNEXPLAINED, Verdict.SHARP
    titles = [Candidate.of(replace(unchanged, verdict=each)).title for each in verdicts]
    assert titles == ["Not found", "Unchanged"]


def test_each_axis_of_a_stack_has_its_name():
    axes = Axes(places_along("TZC", [4, 5, 2]))
    assert axes.lengths == {"Time": 4, "Channel": 2, "Plane": 5}
    assert axes.moved(axes.moved(axes.first_shown, "Time", 3), "Channel", 1) == 3 * 10 + 2 * 2 + 1
    assert Axes(places_along("TC", [3, 2])).lengths == {"Time": 3, "Channel": 2}
    assert Axes(places_along("Z", [1])).lengths == {}
    unlike = Axes(places_along("TZ", [2, 5]) + places_along("Z", [2], series=1))
    assert unlike.moved(9, "Series", 1) == 11


def picture(workspace):
    request = workspace.session.request(workspace.settings.choices(), 0)
    return workspace.session.final(request, 0, (0, 0, *workspace.session.source.size), 1).address


def test_whatever_control_is_touched_and_put_back_the_picture_is_the_same(start):
    workspace = start(kernel="auto").workspace
    before, first = picture(workspace), workspace.settings
    cards = workspace.candidates.of(*diagnosed(workspace))
    workspace.pick(cards, 0)
    assert picture(workspace) == before
    touched = [
        first.edited(strength_stops=1),
        first.edited(mode=Mode.DEFOCUS),
        after(first, "line", (20, 20), (26, 17)),
        after(first.edited(mode=Mode.MOTION), "paint", (50, 40)),
        first.with_option("prior", "tv"),
    ]
    for settings in touched:
        workspace.change(settings)
        assert picture(workspace) != before
        back = {"mode": Mode.AUTO, "strength_stops": 0, "strokes": ()}
        workspace.change(settings.edited(**back).with_option("prior", None))
        assert picture(workspace) == before


def test_an_area_in_which_nothing_is_found_offers_runners_up(start, face):
    write_tensor(Path("sharp.png"), face)
    workspace = start("sharp.png", "auto").workspace
    workspace.change(after(workspace.settings, "area", (10, 10), (90, 78)))
    cards = workspace.candidates.of(*diagnosed(workspace))
    assert cards[0].title == "Not found"
    assert len(cards) > 1


@pytest.mark.parametrize(
    ("form", "truth", "given"),
    [
        ("disk:radius={}", 5, 3),
        ("disk:radius={}", 5, 9),
        ("disk:radius={}", 5, 5),
        ("motion:length={},angle=30", 15, 9),
        ("motion:length={},angle=30", 15, 24),
    ],
)
def test_the_size_that_fits_best_is_offered(start, astronaut, form, truth, given):
    blurred = Blur(form.format(truth), (256, 256), boundary="reflect")(astronaut[:1, :256, 100:356])
    write_tensor(Path("b.png"), blurred + 0.003 * torch.randn_like(blurred))
    workspace = start("b.png", form.format(given)).workspace
    request, found = diagnosed(workspace)
    sizes = [each.facts["best"] for each in found.warnings]
    assert sizes == [pytest.approx(truth, rel=0.08)] * (given != truth)
    titles = [each.title for each in workspace.candidates.of(request, found)]
    assert titles[1:] == ["Best fit"] * (given != truth)
