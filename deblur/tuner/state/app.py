"""What the server holds: one open file, and what it knows of all the files it has met."""

import filecmp
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from deblur.batch.job import Job
from deblur.files import images
from deblur.files.kernels import locate
from deblur.ground.errors import InputError
from deblur.tuner.saving.known_files import KnownFiles
from deblur.tuner.state.scratch import Scratch
from deblur.tuner.state.session import Session
from deblur.tuner.state.settings import Mode
from deblur.tuner.state.workspace import Workspace


class AppState:
    """`base` has every file's limits and first options; `tell` takes a line for the terminal."""

    def __init__(self, scratch: Path, base: Job, tell: Callable[[str], object]) -> None:
        self.scratch, self.base, self._tell = Scratch(scratch), base, tell
        self.workspace: Workspace | None = None
        self._known = KnownFiles()
        if os.path.isfile(kernel := locate(base.options.kernel)[0]):
            self._known.add_named(kernel)

    def opened(self, path: Path, hdu: str | None = None) -> Session:
        """This blocks, and changes nothing yet."""
        return Session(path, replace(self.base, hdu=hdu))

    def opened_copy(self, copy: Path) -> Session:
        """Likewise for a dropped file; or for its original, if the working folder has that."""
        require_single(copy)
        original = Path(copy.name)
        with suppress(OSError):
            if filecmp.cmp(copy, original, shallow=False):
                return Session(original, self.base, original)
        return Session(copy, self.base, original)

    def take(self, session: Session, copy: Path | None = None) -> None:
        """In place of the open file. A file that was dropped came as that `copy`."""
        self.close()
        self._known.add_named(session.path)
        if copy is not None:
            self._known.add_copy(copy)
        self.workspace = Workspace(session, self.scratch, self._known, self._tell)

    def take_kernel(self, copy: Path, chosen: Path) -> None:
        """For the open file. `chosen` is the `copy`, or a file of just one of its kernels."""
        assert self.workspace is not None
        self._known.add_copy(copy)
        self.workspace.edit(mode=Mode.GIVEN, formula="", loaded_kernel=chosen)

    def close(self) -> None:
        """The open file."""
        if self.workspace is not None:
            self.workspace.session.source.close()


def require_single(copy: Path) -> None:
    """A copy must not lead to other files."""
    if any(each != copy for each in images.companions(copy)):
        raise InputError(f"{copy.name} is one file of an OME set; name it on the command line")
