"""The one state of an open file. Every tab shows it, and reloading loses none of it."""

from collections.abc import Callable
from typing import Any

from deblur.ground.errors import InputError
from deblur.tuner.saving.known_files import KnownFiles
from deblur.tuner.saving.saver import Saver
from deblur.tuner.saving.saving import Saving
from deblur.tuner.state.axes import Axes
from deblur.tuner.state.candidates import Candidate, Candidates, Pick
from deblur.tuner.state.history import History
from deblur.tuner.state.scratch import Scratch
from deblur.tuner.state.session import Session
from deblur.tuner.state.settings import Settings


class Workspace:
    """Its methods make all changes, and call each of the `listeners` after them.

    Attributes
    ----------
    page, output, overwrite, no_location
        The page in view, and how to save. Undo leaves these alone.
    """

    def __init__(
        self, session: Session, scratch: Scratch, known: KnownFiles, tell: Callable[[str], object]
    ) -> None:
        self.session, self.scratch, self._known = session, scratch, known
        self.listeners = list[Callable[[], object]]()
        self._first = Settings.starting_from(session.base.options)
        self.history, self.candidates = History(self._first), Candidates()
        self.axes, self.saver = Axes(session.source.stack.places), Saver(tell, self._announce)
        self.page, self.output, self.overwrite = self.axes.first_shown, "", False
        self.no_location = session.base.no_location

    @property
    def settings(self) -> Settings:
        """The present ones."""
        return self.history.present

    @property
    def is_saved(self) -> bool:
        """Whether the last save was of the present settings, and its file is still that."""
        try:
            choices = self.settings.choices()
        except InputError:
            return False
        if (last := self.saver.saved) is None or not last.is_intact:
            return False
        return (last.choices, last.no_location) == (choices, self.no_location)

    @property
    def has_unsaved_work(self) -> bool:
        """Whether opening another file would lose anything."""
        return self.settings != self._first and not self.is_saved

    def saving(self) -> Saving:
        """What Save would now do. Refuses settings that are incomplete or wrong."""
        how = self.output, self.overwrite, self.page, self.no_location
        return Saving(self.session, self.settings.choices(), self._known, *how)

    def change(self, settings: Settings, control: str = "") -> None:
        """A slider or a field names itself as the `control`, so that its run is undone as one."""
        self.history.add(settings, control)
        self._changed()

    def edit(self, **changes: Any) -> None:
        """Some of the settings, as one step."""
        self.change(self.settings.edited(**changes))

    def pick(self, candidates: tuple[Candidate, ...], place: int) -> None:
        """Use that one, whatever is painted, until another blur is chosen."""
        path = self.scratch.stored(*candidates[place].as_file())
        self.edit(pick=Pick(path, place, candidates))

    def undo(self) -> None:
        """One step of the settings."""
        self.history.undo()
        self._changed()

    def redo(self) -> None:
        """Likewise."""
        self.history.redo()
        self._changed()

    def move(self, axis: str, index: int) -> None:
        """To another page."""
        self.page = self.axes.moved(self.page, axis, index)
        self._changed()

    def save_as(self, output: str, overwrite: bool) -> None:
        """For the next save."""
        self.output, self.overwrite = output, overwrite
        self._changed()

    def leave_out_location(self, no_location: bool) -> None:
        """Likewise."""
        self.no_location = no_location
        self._changed()

    def _changed(self) -> None:
        self.saver.error = self.saver.remark = ""
        self._announce()

    def _announce(self) -> None:
        for listener in list(self.listeners):
            listener()
