"""The frame of the page, and what it shows before a file is open."""

from nicegui import ui

from deblur.files.images import FORMATS, RAW
from deblur.tuner.controls import Controls
from deblur.tuner.editor import Editor
from deblur.tuner.state.app import AppState
from deblur.tuner.state.choices import legible
from deblur.tuner.widgets import ASSETS, box, button, note, set_state

_ACCENT = "#f2b544"


def build(state: AppState) -> None:
    """For one browser tab."""
    ui.colors(primary=_ACCENT, dark="#1b1d21", dark_page="#121316")
    for sheet in ("page.css", "viewer.css"):
        ui.add_css(ASSETS / sheet)
    ui.add_body_html(f"<script>{(ASSETS / 'opener.js').read_text('utf-8')}</script>")
    controls = Controls(state.workspace) if state.workspace else None
    with box("top", "header"):
        ui.label("deblur").classes("brand")
        if controls is not None:
            session = controls.workspace.session
            ui.label(legible(session.name.name)).classes("name")
            ui.label("{} × {}".format(*session.source.size)).classes("size")
        with box("commands"):
            if controls is not None:
                _undo_and_redo(controls)
            _opens(button("Open", "folder_open"))
    note("upload", "alert")  # opener.js writes here.
    if controls is not None:
        Editor(state, controls)
        return
    with box("welcome", "main"), box("target"):
        ui.icon("add_photo_alternate")
        ui.label("Drop a blurred image here").classes("invitation")
        ui.label(", ".join(kind.name for kind in (*FORMATS, RAW))).classes("note")
        _opens(ui.button("Choose a file").props("no-caps unelevated text-color=dark"))
        ui.label("It stays on this computer.").classes("note")


def _undo_and_redo(controls: Controls) -> None:
    workspace = controls.workspace
    undo, redo = button("Undo", "undo", workspace.undo), button("Redo", "redo", workspace.redo)
    controls.follow(lambda: set_state(undo, "disabled", not workspace.history.can_undo))
    controls.follow(lambda: set_state(redo, "disabled", not workspace.history.can_redo))


def _opens(element: ui.button) -> None:
    element.on("click", js_handler="() => deblurChoose('image')")
