"""Where the kernel comes from, with the figures of whatever was drawn."""

from collections.abc import Callable

from nicegui import ui

from deblur.tuner.controls import Controls, segments
from deblur.tuner.state.choices import legible
from deblur.tuner.state.settings import Mode
from deblur.tuner.widgets import box, button


def build(controls: Controls, on_mode: Callable[[Mode], object]) -> None:
    """Only the fields of the chosen mode are in sight."""
    workspace = controls.workspace

    def fields_of(mode: Mode) -> ui.element:
        fields = box("fields")
        controls.follow(lambda: fields.set_visibility(workspace.settings.mode is mode))
        return fields

    def file_name() -> str:
        path = workspace.settings.loaded_kernel
        return legible(path.name) if path else "Load a kernel's file"

    def choose(mode: Mode) -> None:
        workspace.edit(mode=mode)
        on_mode(mode)

    # While a card is picked no mode is in force, so that pressing its button returns to it.
    controls.tied(
        segments("Kind of blur", {mode: mode.value for mode in Mode}).classes("modes"),
        lambda: None if workspace.settings.pick else workspace.settings.mode,
        choose,
    )
    with fields_of(Mode.AREA).classes("narrow"):
        for name in ("left", "top", "width", "height"):
            controls.number(name.capitalize(), name)
    with fields_of(Mode.LIGHT):
        controls.number("X", "x")
        controls.number("Y", "y")
        controls.number("Size", "size", 10)
    with fields_of(Mode.MOTION):
        controls.number("Length", "length", 0.5, "px")
        controls.number("Angle", "angle", 1, "°")
    with fields_of(Mode.DEFOCUS):
        controls.number("Radius", "radius", 0.1, "px")
        controls.slider("Defocus", "radius", 0.5, 20, 0.1).classes("wide")
    with fields_of(Mode.GIVEN).classes("stacked"):
        controls.text("Formula", "formula", "gaussian:sigma=2")
        load = button("", "upload_file").on("click", js_handler="() => deblurChoose('kernel')")
        controls.follow(lambda: load.set_text(file_name()))
