"""The picture with its tools, and the sliders through a stack."""

from typing import Any

from nicegui import ui

from deblur.tuner.controls import Controls
from deblur.tuner.state.gestures import Gesture, marked_box, marked_line
from deblur.tuner.state.settings import Mode, Settings
from deblur.tuner.viewer import Viewer
from deblur.tuner.widgets import Slider, box, button, labelled, set_state

_TOOLS = {
    "move": ("Move", "pan_tool", ""),
    "area": ("Area", "crop_free", "Drag a box round clear edges, to estimate the blur there"),
    "light": ("Light", "flare", "Click a streak or a star; drag outwards for a larger one"),
    "line": ("Line", "straighten", "Drag along a smear, from one end to the other"),
    "paint": ("Leave alone", "brush", "Paint what is to stay as it is"),
    "erase": ("Erase", "auto_fix_off", "Rub the paint out"),
}
_BRUSHES = ("paint", "erase")
_TOOL_OF = {Mode.AREA: "area", Mode.LIGHT: "light", Mode.MOTION: "line"}


class PicturePanel:
    """What is drawn on it goes into the settings. The tool in hand is this tab's own."""

    def __init__(self, controls: Controls) -> None:
        self._controls, self._workspace = controls, controls.workspace
        self._is_hidden = False
        self._drawn: Settings | None = None
        with box("stage", "main"):
            self._toolbar()
            self.viewer = Viewer().on("gesture", lambda event: self._used(**event.args))
            self.viewer.on("undo", self._workspace.undo).on("redo", self._workspace.redo)
            if lengths := self._workspace.axes.lengths:
                with box("planes"):
                    for axis, length in lengths.items():
                        self._axis(axis, length)
        self._take("move")
        controls.follow(self._refresh)

    def take_tool_of(self, mode: Mode) -> None:
        """For a kind of blur that was chosen in this tab."""
        self._take(_TOOL_OF.get(mode, "move"))

    def _refresh(self) -> None:
        if (settings := self._workspace.settings) is self._drawn:
            return
        self._drawn, strokes = settings, [each._asdict() for each in settings.strokes]
        self.viewer.tell(marked=marked_box(settings), line=marked_line(settings), strokes=strokes)
        for each in (self._clear, self._hide):
            each.set_visibility(bool(strokes))

    def _toolbar(self) -> None:
        with labelled(box("toolbar").props("role=toolbar"), "Tools"):
            self._buttons = {
                tool: button(name, icon, lambda tool=tool: self._take(tool))
                for tool, (name, icon, _) in _TOOLS.items()
            }
            self._brush = Slider(4, 80, 1, 24, lambda radius: self.viewer.tell(brush=radius))
            labelled(self._brush.classes("brush"), "Brush size")
            self._hide = button(
                "Hide paint", "visibility_off", lambda: self._hide_paint(not self._is_hidden)
            )
            self._clear = button(
                "Clear paint", "layers_clear", lambda: self._workspace.edit(strokes=())
            )

    def _axis(self, axis: str, length: int) -> None:
        workspace, label = self._workspace, ui.label()

        def number() -> int:
            return workspace.axes.index(workspace.page, axis) + 1

        slider = Slider(1, length, 1, number(), lambda n: workspace.move(axis, round(n) - 1))
        labelled(slider, axis)
        self._controls.follow(lambda: label.set_text(f"{axis} {number()} of {length}"))
        self._controls.follow(lambda: slider.show(number()))

    def _take(self, tool: str) -> None:
        for name, each in self._buttons.items():
            set_state(each, "pressed", name == tool)
        self._brush.set_visibility(tool in _BRUSHES)
        self.viewer.tell(tool=tool, hint=_TOOLS[tool][2], brush=self._brush.value)

    def _hide_paint(self, is_hidden: bool) -> None:
        self._is_hidden = is_hidden
        set_state(self._hide, "pressed", is_hidden)
        self.viewer.tell(bare=is_hidden)

    def _used(self, tool: str, points: list[Any], radius: float, size: list[int]) -> None:
        self._hide_paint(self._is_hidden and tool not in _BRUSHES)
        gesture = Gesture(tool, tuple((x, y) for x, y in points), radius, (size[0], size[1]))
        self._workspace.change(gesture.applied_to(self._workspace.settings))
