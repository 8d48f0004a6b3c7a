"""The ``deblur restore`` that gives the same file as a save, as things stand on the disk."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from deblur.batch.job import Job
from deblur.files.kernels import locate
from deblur.tuner.saving.saving import Saved, Saving
from deblur.tuner.saving.sidecars import holds
from deblur.tuner.state.choices import command_line
from deblur.tuner.state.scratch import Scratch

_JOB_FLAGS = ("hdu", "max_megapixels", "max_kernel_size")


@dataclass(frozen=True)
class Command:
    """Its paths are absolute, since the terminal that the server was started in is busy.

    `remarks` say what would stop it, now or later.
    """

    line: str
    remarks: list[str]

    @classmethod
    def of(cls, saving: Saving, saved: Saved | None, scratch: Scratch) -> Self:
        """It reads the kernel and the mask that were `saved`, or else temporary ones."""
        saving.check()
        session, target, plain = saving.session, saving.target, Job()
        flags = saving.choices.options.non_defaults()
        for name in _JOB_FLAGS:
            if (value := getattr(session.base, name)) != getattr(plain, name):
                flags[name] = value
        path, choice = locate(saving.choices.options.kernel)
        if "kernel" in flags and os.path.isfile(path):
            flags["kernel"] = f"{path.absolute()}{':' * bool(choice)}{choice}"
        temporary = []
        for option, (name, content) in saving.given_files.items():
            file = saved.sidecars.get(option) if saved else None
            if file is None or not holds(file, content):
                file = scratch.stored(name, content)
                temporary.append(option)
            flags[option] = file.absolute()
        if saving.no_location:
            flags["no_location"] = True
        flags["output"] = target.absolute()
        if may_replace := saving.overwrite or _repeats(saving, saved):
            flags["overwrite"] = True
        remarks = _remarks(saving, temporary, os.path.lexists(target) and not may_replace)
        return cls(command_line(session.path.absolute(), flags), remarks)


def _repeats(saving: Saving, saved: Saved | None) -> bool:
    """Whether the command would replace a file by its like, and so can lose nothing."""
    return (
        saved is not None
        and (saved.choices, saved.no_location) == (saving.choices, saving.no_location)
        and _is_same_place(saved.target, saving.target)
        and saved.is_intact
    )


def _is_same_place(first: Path, second: Path) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)


def _remarks(saving: Saving, temporary: list[str], is_taken: bool) -> list[str]:
    session, remarks = saving.session, ["This gives the same file, from any folder."]
    if is_taken:
        remarks = [
            f"This stops, because {saving.target.name} exists. Tick “Replace existing files”, "
            "or choose another name."
        ]
    if session.name != session.path:
        remarks.append(
            f"It reads a temporary copy of {session.name}: once deblur tune has stopped, put the "
            "original's path in its place."
        )
    if temporary:
        remarks.append(f"Save, to keep its {' and '.join(temporary)} after deblur tune stops.")
    return remarks
