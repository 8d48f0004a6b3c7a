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
_TOOL_OF = {Mode.AREA: "area", Mode.LIGHT: "light", Mode.MOTION: "line"}


class PicturePanel:
    """What is drawn on it goes into the settings. The tool in hand is this tab's own."""

    def __init__(self, controls: Controls) -> None:
        self._controls, self._workspace = controls, controls.workspace
        self._mode = self._workspace.settings.mode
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

    def _refresh(self) -> None:
        """Draw what the settings hold; a new kind of blur brings its tool."""
        if (settings := self._workspace.settings) is self._drawn:
            return
        self._drawn, strokes = settings, [each._asdict() for each in settings.strokes]
        self.viewer.tell(marked=marked_box(settings), line=marked_line(settings), strokes=strokes)
        self._clear.set_visibility(bool(strokes))
        if settings.mode is not self._mode:
            self._mode = settings.mode
            self._take(_TOOL_OF.get(settings.mode, "move"))

    def _toolbar(self) -> None:
        with labelled(box("toolbar").props("role=toolbar"), "Tools"):
            self._buttons = {
                tool: button(name, icon, lambda tool=tool: self._take(tool))
                for tool, (name, icon, _) in _TOOLS.items()
            }
            self._brush = Slider(4, 80, 1, 24, lambda radius: self.viewer.tell(brush=radius))
            labelled(self._brush.classes("brush"), "Brush size")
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
        self._brush.set_visibility(tool in ("paint", "erase"))
        self.viewer.tell(tool=tool, hint=_TOOLS[tool][2], brush=self._brush.value)

    def _used(self, tool: str, points: list[Any], radius: float, size: list[int]) -> None:
        gesture = Gesture(tool, tuple((x, y) for x, y in points), radius, (size[0], size[1]))
        self._workspace.change(gesture.applied_to(self._workspace.settings))
