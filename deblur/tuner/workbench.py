"""The page for an open file: it joins the controls to the painter, and says how the work goes."""

import asyncio

from nicegui import ui

from deblur.batch.live.session import Findings, Session
from deblur.errors import InputError
from deblur.tuner import blur_panel, result_panel, wording
from deblur.tuner.desk import Desk
from deblur.tuner.gallery import Gallery
from deblur.tuner.painter import Painter
from deblur.tuner.save_panel import SavePanel
from deblur.tuner.stage import Stage
from deblur.tuner.widgets import Controls, box, labelled, note, section


class Workbench:
    """The painter's `Listener`."""

    def __init__(self, desk: Desk, session: Session) -> None:
        self._desk, self._is_due, self._is_present = desk, False, False
        controls = Controls(desk.form, self._changed)
        with box("workbench"):
            self._stage = Stage(controls, session.source.runs)
            self._viewer = self._stage.viewer
            self._painter = Painter(session, self._viewer, self, desk.saver.at_rest)
            with labelled(box("panel", "aside"), "Controls"):
                with box("group"):
                    result_panel.strength(controls)
                    with section("Blur"):
                        blur_panel.build(controls)
                        self._gallery = Gallery(desk, self._changed)
                        self._remarks, self._warnings = note("findings"), note("warning")
                with box("group"):
                    result_panel.prior_and_more(controls)
                with box("group saving"), section("Save"):
                    self._save = SavePanel(controls, session, desk.saver, self._painter.diagnosed)
        self._viewer.on("view", lambda event: self._painter.look(**event.args))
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

    def found(self, findings: Findings) -> None:
        """The kernels, and the diagnosis in words."""
        self._gallery.show(findings.diagnosis.kernel, findings.diagnosis.runners_up)
        self._remarks.text = " ".join(map(wording.sentence, findings.remarks))
        self._warnings.text = " ".join(map(wording.sentence, findings.warnings))
        for each in (self._remarks, self._warnings):
            each.classes(remove="stale")

    def finished(self) -> None:
        """The progress bar goes."""
        self._viewer.tell(state="done", status="")

    def failed(self, error: Exception) -> None:
        """There is then no command to show either."""
        self._viewer.tell(state="failed", status=wording.of_error(error))
        self._gallery.fade()
        self._remarks.text = self._warnings.text = ""
        self._save.refresh(None)

    def _arrived(self) -> None:
        self._is_present = True
        self._apply()

    def _left(self) -> None:
        """NiceGUI keeps a closed page for a while, still tied to the form."""
        if not ui.context.client.has_socket_connection:
            self._is_present = False
            self._painter.stop()

    def _changed(self) -> None:
        """One gesture sets several fields, and is one change."""
        if self._is_present and not self._is_due:
            self._is_due = True
            self._desk.saver.forget()
            asyncio.get_running_loop().call_soon(self._apply)

    def _apply(self) -> None:
        self._is_due = False
        self._stage.refresh()
        self._painter.show(self._stage.page)
        try:
            choices = self._desk.form.choices()
        except InputError as error:
            self._painter.fail(error)
            return
        self._painter.choose(choices)
        self._save.refresh(choices, self._stage.page)
