"""The page for an open file: it joins the controls to the scheduler, and says how the work goes."""

from collections.abc import Sequence

from nicegui import ui

from deblur.ground.errors import InputError
from deblur.ground.notices import Notice, summarised
from deblur.restoration.result import Result
from deblur.tuner import blur_panel, result_panel, wording
from deblur.tuner.controls import Controls
from deblur.tuner.gallery import Gallery
from deblur.tuner.picture_panel import PicturePanel
from deblur.tuner.save_panel import SavePanel
from deblur.tuner.scheduler import TileScheduler
from deblur.tuner.state.app import AppState
from deblur.tuner.state.diagnoses import Request
from deblur.tuner.state.settings import IncompleteError, Settings
from deblur.tuner.widgets import box, labelled, note, section


class Editor:
    """One tab's. It listens to the workspace, and is the scheduler's `Listener`."""

    def __init__(self, state: AppState, controls: Controls) -> None:
        self._state, self._controls, self._workspace = state, controls, controls.workspace
        self._told = list[Notice]()
        self._applied: tuple[Settings, int] | None = None
        session, saver = self._workspace.session, self._workspace.saver
        with box("workbench"):
            self._viewer = (picture := PicturePanel(controls)).viewer
            self._scheduler = TileScheduler(session, self._viewer, self, saver.at_rest)
            with labelled(box("panel", "aside"), "Controls"):
                with box("group"):
                    result_panel.strength(controls)
                    with section("Blur"):
                        blur_panel.build(controls, picture.take_tool_of)
                        self._gallery = Gallery(controls)
                        with box("report"):
                            self._remarks, self._warnings = note("findings"), note("warning")
                with box("group"):
                    result_panel.prior_and_more(controls)
                with box("group saving"), section("Save"):
                    self._save = SavePanel(controls, self._scheduler.diagnosed)
        self._viewer.on("view", lambda event: self._scheduler.look(**event.args))
        ui.context.client.on_connect(self._arrived)
        ui.context.client.on_disconnect(self._left)

    def working(self, words: str, share: float | None) -> None:
        """Over the picture."""
        self._viewer.tell(state="working", status=words, share=share)

    def outdated(self) -> None:
        """What was found before no longer holds, but keeps its room, so that no control jumps."""
        self._gallery.fade()
        for each in (self._remarks, self._warnings):
            each.classes("stale")

    def found(self, request: Request, findings: list[Result]) -> None:
        """The first channel's kernels, and every channel's diagnosis in words."""
        self._gallery.show(self._workspace.candidates.of(request, findings[0].diagnosis))
        self._told = [warning for each in findings for warning in each.warnings]
        self._remarks.text = " ".join(wording.of_remarks(each.remarks) for each in findings)
        self.warned([])
        for each in (self._remarks, self._warnings):
            each.classes(remove="stale")

    def warned(self, warnings: Sequence[Notice]) -> None:
        """Beside those of the diagnosis; each kind once for each channel."""
        self._told = summarised([*self._told, *warnings])
        self._warnings.text = " ".join(map(wording.sentence, self._told))

    def finished(self) -> None:
        """The progress bar goes."""
        self._viewer.tell(state="done", status="")

    def failed(self, error: Exception) -> None:
        """There is then nothing to save, and no command to show."""
        state = "incomplete" if isinstance(error, IncompleteError) else "failed"
        self._viewer.tell(state=state, status=wording.of_error(error))
        self._gallery.fade()
        self._remarks.text = self._warnings.text = ""
        self._save.allow(False)

    def _arrived(self) -> None:
        if self._state.workspace is not self._workspace:
            ui.navigate.reload()  # Another file was opened while this tab was away.
        elif self._refresh not in self._workspace.listeners:
            self._workspace.listeners.append(self._refresh)
            self._applied = None
            self._refresh()

    def _left(self) -> None:
        """NiceGUI keeps a closed page for a while."""
        listeners = self._workspace.listeners
        if not ui.context.client.has_socket_connection and self._refresh in listeners:
            listeners.remove(self._refresh)
            self._scheduler.stop()

    def _refresh(self) -> None:
        if self._applied != (present := (self._workspace.settings, self._workspace.page)):
            self._applied = present
            self._apply(*present)
        self._controls.refresh()
        self._save.refresh()

    def _apply(self, settings: Settings, page: int) -> None:
        self._scheduler.show(page)
        try:
            choices = settings.choices()
        except InputError as error:
            self._scheduler.fail(error)
        else:
            self._scheduler.choose(choices)
            self._save.allow(True)
