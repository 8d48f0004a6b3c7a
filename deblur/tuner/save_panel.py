"""Where to save, the progress of that, and the command that does the same."""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from nicegui import ui
from nicegui.events import GenericEventArguments

from deblur.tuner import wording
from deblur.tuner.controls import Controls, checkbox, text_field
from deblur.tuner.saving.command import Command
from deblur.tuner.state.choices import legible
from deblur.tuner.widgets import FIRST_CLICK, box, button, labelled, note, set_state
from deblur.tuner.work import Lane, in_thread

_NO_RESULT = "There is no result to save; see the message over the picture."
_WATCH = 1.0  # Seconds between looks at the saved file.
_DOUBLE_CLICK = 0.5  # Seconds for which nothing may move under the pointer.


class SavePanel:
    """`ready` waits for work that saving would otherwise do again."""

    def __init__(self, controls: Controls, ready: Callable[[], Awaitable[None]]) -> None:
        self._workspace, self._saver = controls.workspace, controls.workspace.saver
        self._ready, self._has_result, self._obstacle = ready, False, ""
        self._commanded: object = None
        self._commanding = Lane(self._find_command, self._refuse)
        self._section = ui.context.slot.parent
        self._destination(controls)
        with box("actions progress") as self._progress:
            bar = ui.linear_progress(show_value=False, size="6px").props("rounded")
            self._bar = labelled(bar, "Saving")
            button("Cancel", "close").on("click", self._cancel, js_handler=FIRST_CLICK)
        self._saved, self._notes = note("good"), note("")
        self._warnings, self._error = note("warning"), note("error", "alert")
        with box("command") as self._frame:
            self._command = labelled(ui.label().props("role=code"), "Command")
            labelled(button("", "content_copy", self._copy), "Copy the command")
        self._remarks = note("")
        self.allow(False)
        ui.timer(_WATCH, self.refresh)

    def allow(self, has_result: bool) -> None:
        """Whether the settings can be used, as far as is known."""
        self._has_result, self._commanded = has_result, None
        if not has_result:
            self._commanding.stop()
            self._show_command(None)

    def refresh(self) -> None:
        """Show the workspace as it now is."""
        workspace = self._workspace
        how = workspace.output, workspace.overwrite, workspace.no_location
        saved = self._saver.saved
        basis = how, saved, saved and saved.is_intact, self._saver.is_running
        if self._has_result and basis != self._commanded:
            self._commanded = basis
            self._commanding.restart()
        self._show_outcome()

    def _destination(self, controls: Controls) -> None:
        workspace = self._workspace
        self._name = controls.tied(
            text_field("Save as", ""),
            lambda: workspace.output,
            lambda output: workspace.save_as(output or "", workspace.overwrite),
        )
        # The field sends its text only after a pause, so Enter brings it along.
        self._name.on("keydown.enter", self._entered, js_handler="(key) => emit(key.target.value)")
        controls.tied(
            checkbox("Leave out the location"),
            lambda: workspace.no_location,
            workspace.leave_out_location,
        )
        with box("actions"):
            controls.tied(
                checkbox("Replace existing files"),
                lambda: workspace.overwrite,
                lambda overwrite: workspace.save_as(workspace.output, overwrite),
            )
            self._button = ui.button("Save", icon="save_alt")
            self._button.props("no-caps unelevated text-color=dark")
            self._button.on("click", self._save, js_handler=FIRST_CLICK)

    def _show_outcome(self) -> None:
        saver, saved = self._saver, self._saver.saved
        set_state(self._button, "disabled", saver.is_running)
        self._progress.set_visibility(saver.is_running)
        self._bar.value, self._bar.props["indeterminate"] = saver.share, not saver.share
        self._error.text = saver.error or self._obstacle
        label, notes, warnings = "", saver.remark, []
        if saved is not None and not (saver.is_running or saver.remark or saver.error):
            if self._workspace.is_saved:
                label = wording.of_saved(saved.target, saved.sidecars.values())
                warnings = saved.warnings
            elif not saved.is_intact:
                notes = legible(f"{saved.target} has since been deleted or replaced.")
            else:
                notes = legible(f"{saved.target} holds earlier settings, not these.")
        self._saved.text, self._notes.text = label, notes
        self._warnings.text = " ".join(map(wording.sentence, warnings))

    async def _find_command(self) -> None:
        saving, scratch = self._workspace.saving(), self._workspace.scratch
        default = await in_thread(lambda: replace(saving, output="").target)
        self._name.props["placeholder"] = legible(default)
        self._show_command(await in_thread(Command.of, saving, self._saver.saved, scratch))

    def _refuse(self, error: Exception) -> None:
        self._show_command(None, wording.of_error(error))

    def _show_command(self, command: Command | None, obstacle: str = "") -> None:
        self._command.text = command.line if command else ""
        self._remarks.text = legible(" ".join(command.remarks)) if command else ""
        self._frame.set_visibility(command is not None)
        self._obstacle = obstacle
        self._show_outcome()

    async def _save(self) -> None:
        self._reveal()
        if self._has_result:
            await self._saver.save(self._workspace.saving(), self._ready)
            self._reveal()
        else:
            self._show_command(None, _NO_RESULT)

    async def _entered(self, event: GenericEventArguments) -> None:
        self._workspace.save_as(event.args, self._workspace.overwrite)
        await self._save()

    def _cancel(self) -> None:
        self._saver.cancel()
        ui.run_javascript(f"getHtmlElement({self._button.id}).focus()")  # Cancel is about to go.

    def _reveal(self) -> None:
        def scroll() -> None:
            self._section.run_method("scrollIntoView", {"block": "start", "behavior": "smooth"})

        if not self._section.is_deleted:
            with self._section:
                ui.timer(_DOUBLE_CLICK, scroll, once=True)

    def _copy(self) -> None:
        ui.clipboard.write(self._command.text)
        ui.notify("Copied", timeout=1000)
