"""One save: the whole result, with its kernel and mask."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

from deblur.batch.ledger import digest
from deblur.batch.plan import Planner, Task
from deblur.files import disk
from deblur.files.kernels import locate
from deblur.ground.errors import InputError
from deblur.ground.notices import Message
from deblur.ground.progress import Progress, unwatched
from deblur.tuner.saving.known_files import KnownFiles
from deblur.tuner.saving.sidecars import Sidecars, holds
from deblur.tuner.state.candidates import Candidate
from deblur.tuner.state.choices import Choices
from deblur.tuner.state.session import Session, Stamp, stamp_of
from deblur.tuner.state.strokes import mask_file

File = tuple[str, bytes]
"""A name and the content."""


@dataclass(frozen=True)
class Saved:
    """The image as it was written, the files beside it by their options, and what was lost."""

    choices: Choices
    target: Path
    digest: str
    sidecars: dict[str, Path]
    warnings: list[Message]
    no_location: bool

    @property
    def is_intact(self) -> bool:
        """Whether nobody has deleted or replaced the image since."""
        return _digest_at(self.target, stamp_of(self.target)) == self.digest


@dataclass(frozen=True, eq=False)
class Saving:
    """`output` is as for ``-o`` in a shell, or empty. The kernel saved is that of `page`."""

    session: Session
    choices: Choices
    known: KnownFiles
    output: str = ""
    overwrite: bool = False
    page: int = 0
    no_location: bool = False

    @cached_property
    def target(self) -> Path:
        """By default beside the input; for a copy, in the working folder."""
        output, job = _expanded(self.output), self.session.job(self.choices)
        planner = Planner(output=output, gives_floats=job.gives_floats)
        is_folder = self.output.strip().endswith(("/", os.sep))
        target = planner.single(self.session.path, self.session.is_dropped, is_folder).target
        return self.session.name.with_name(target.name) if output is None else target

    @cached_property
    def given_files(self) -> dict[str, File]:
        """What a command needs that the user has not named, by option."""
        files, kernel = {}, Path(self.choices.options.kernel)
        if self.choices.is_kernel_temporary:
            files["kernel"] = "kernel" + kernel.suffix, kernel.read_bytes()
        if self.choices.strokes:
            files["mask"] = "mask.png", mask_file(self.choices.strokes, self.session.source.size)
        return files

    def check(self) -> None:
        """Refuse inputs that have changed, and a target that is an input or cannot be a file."""
        self.session.require_unchanged(self.choices)
        self.known.protect(self.target)
        disk.require_free(self.target, overwrite=True)

    def run(self, progress: Progress) -> Saved:
        """A failure or an interruption changes no file, and leaves no new folder."""
        self.check()
        disk.require_free(target := self.target, self.overwrite)
        beside = Sidecars(target, self.overwrite, self.known)
        sidecars, new = dict[str, Path](), dict[Path, bytes]()
        for option, (name, content) in (self._found_kernel() | self.given_files).items():
            sidecars[option] = path = beside.place(name, content)
            new |= {} if holds(path, content) else {path: content}
        present, written = list(sidecars.values()), [target, *new]
        obsolete, misleading = beside.obsolete(present), beside.misleading(present)
        with _folder(target.parent):
            warnings = self._write(new, progress)
        for path in obsolete:
            with suppress(OSError):  # It is then told of, as misleading.
                path.unlink()
        self.known.add_result(target, present, written)
        disk.remove_partials(written)
        warnings += [
            f"the file {path.name} is not of this result, and was left as it is"
            for path in filter(os.path.lexists, misleading)
        ]
        return Saved(self.choices, target, digest(target), sidecars, warnings, self.no_location)

    def _found_kernel(self) -> dict[str, File]:
        """Unless it came in a file, or there is no blur."""
        if os.path.isfile(locate(self.choices.options.kernel)[0]):
            return {}
        request = self.session.request(self.choices, self.page)
        found = self.session.findings(request, unwatched)[0].diagnosis
        voxel = self.choices.options.voxel_or(self.session.source.stack.voxel)
        return {"kernel": Candidate.of(found).as_file(voxel)} if found.is_blurred else {}

    def _write(self, sidecars: dict[Path, bytes], progress: Progress) -> list[Message]:
        session = self.session
        job = replace(session.job(self.choices), sidecars=sidecars)
        job = replace(job, overwrite=self.overwrite, no_location=self.no_location)
        diagnoser = session.diagnoser(session.request(self.choices, self.page))
        report = job.run(Task(session.path, self.target), progress, diagnoser=diagnoser)
        if report.error:
            raise InputError(report.error)
        return list(report.warnings)


@lru_cache(maxsize=1)
def _digest_at(path: Path, stamp: Stamp) -> str:
    return digest(path)


def _expanded(text: str) -> Path | None:
    """With ``~`` as a shell reads it."""
    if "\0" in text:
        raise InputError("a file's name cannot hold a null character; choose another name")
    if not (text := text.strip()):
        return None
    path = Path(os.path.expanduser(text))
    is_folder = len(path.parts) > 1 or not path.suffix
    if text[0] == "~" and not path.is_absolute() and is_folder:
        name = path.parts[0]
        raise InputError(f"there is no home folder {name}; for a folder so named, write ./{name}")
    return path


@contextmanager
def _folder(folder: Path) -> Iterator[None]:
    """Those of its levels that are made here stay only if the work succeeds."""
    new = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    try:
        disk.prepare_folder(folder)
        yield
    except BaseException:
        for each in new:
            with suppress(OSError):
                each.rmdir()
        raise
