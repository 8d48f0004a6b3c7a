"""Reading and writing that fail with a clear message and leave nothing half done."""

import errno
import io
import os
import re
import secrets
import shutil
import stat
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

from deblur.files import locks
from deblur.files.quiet import log_captured, warnings_ignored
from deblur.ground.errors import InputError, is_out_of_memory
from deblur.ground.notices import Kind, Notice, prefixed

_PARTIAL = re.compile(r"\.(.*)\.[0-9a-f]{8}\.part", re.DOTALL)
_STEM_KEPT = 50  # Characters of a name that its temporary twin repeats, within any name limit.


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn whatever a decoder raises into one message that names the file."""
    if not os.path.isfile(path):
        cause = "it is not a file" if os.path.exists(path) else "there is no such file"
        cause = "it is a link that leads to no file" if os.path.islink(path) else cause
        raise InputError(f"cannot read {what} {path}: {cause}; check the path")
    try:
        # Decoders grumble about harmless metadata; damage to pixels raises.
        with warnings_ignored(), log_captured("imagecodecs"), log_captured("tifffile"):
            yield
    except InputError as error:
        raise InputError(prefixed(f"{path}: ", error.message)) from error
    except PermissionError as error:
        raise InputError(f"cannot read {what} {path}: permission denied") from error
    except Exception as error:  # Each decoder has exceptions of its own.
        if is_out_of_memory(error):
            size = f" ({error})" if str(error) else ""
            raise InputError(
                f"cannot read {what} {path}: it does not fit in memory{size}"
            ) from error
        raise InputError(
            f"cannot read {what} {path}: it is damaged, truncated or of an unsupported kind "
            f"({error})"
        ) from error


class Watch:
    """Refuses to begin or end a block if a file has changed since the watch was made."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._stamps = {path: _stamp(path) for path in paths}

    def __enter__(self) -> None:
        for path, stamp in self._stamps.items():
            if _stamp(path) != stamp:
                raise InputError(f"{path} changed while it was in use; try again once it is whole")

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        if failure is None or issubclass(failure, Exception):  # A change is the likely cause.
            self.__enter__()


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


class Outputs:
    """Files that take their names together, once all are whole and on the disk, or not at all."""

    def __init__(self, *, overwrite: bool) -> None:
        self._overwrite, self._staged = overwrite, list[tuple[Path, Path]]()
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        with self._cleanup:
            if failure is None and self._staged:
                self._publish()

    @contextmanager
    def file(self, path: Path) -> Iterator[BinaryIO]:
        """Open a hidden file that is to become `path`."""
        self._staged.append((partial := _partial_for(path), path))
        self._cleanup.callback(_discard, partial)
        with _writing(path), _CheckedFile(io.FileIO(partial, "x+")) as file:
            self._cleanup.enter_context(locks.held(file.raw.fileno()))
            _take_permissions(path, partial)
            yield file
            file.flush()
            os.fsync(file.raw.fileno())

    def _publish(self) -> None:
        """The last rename commits them all. Until then, each file that was replaced can return."""
        for _, path in self._staged:
            require_free(path, self._overwrite)
        *earlier, (last, target) = self._staged
        replaced = []
        with ExitStack() as undo:
            for partial, path in earlier:
                with _writing(path):
                    if os.path.lexists(path):
                        replaced.append(path.replace(_partial_for(path)))
                        undo.callback(replaced[-1].replace, path)
                    partial.replace(path)
                    undo.callback(_discard, path)
            with _writing(target):
                last.replace(target)
            undo.pop_all()
        for path in replaced:
            _discard(path)


def _partial_for(path: Path) -> Path:
    return path.with_name(f".{label_of(path)}.{secrets.token_hex(4)}.part")


def label_of(path: Path) -> str:
    """The start of its name, and a checksum of the whole."""
    return f"{path.name[:_STEM_KEPT]}.{zlib.crc32(os.fsencode(path.name)):08x}"


def _discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


class _CheckedFile(io.BufferedRandom):
    """Given a descriptor, Pillow and NumPy write to it themselves, and miss a short write."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """One output, which replaces any file of that name."""
    with Outputs(overwrite=True) as outputs, outputs.file(path) as file:
        yield file


def require_free(path: Path, overwrite: bool) -> None:
    """Refuse a name that cannot be given, or is taken, if only by a link to nothing."""
    with _writing(path):
        try:
            mode = path.lstat().st_mode
        except (FileNotFoundError, NotADirectoryError):
            return
    if not (stat.S_ISREG(mode) or stat.S_ISLNK(mode)):
        raise InputError(f"{path} exists and is not a file; choose another name")
    if not overwrite:
        raise InputError(Notice(Kind.FILE_EXISTS, path=path))


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        if error.errno == errno.ENAMETOOLONG:
            raise InputError(Notice(Kind.NAME_TOO_LONG, path=path)) from error
        raise InputError(
            f"cannot write {path}: {cause}; free some space or write elsewhere"
        ) from error


def _take_permissions(old: Path, new: Path) -> None:
    """As far as there is an old file, and the file system and the user's rights allow."""
    with suppress(OSError, AttributeError):
        status = old.stat()
        os.chown(new, status.st_uid if os.geteuid() == 0 else -1, status.st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)


def is_partial(name: str) -> bool:
    """Whether it is the hidden name of a file that is being written."""
    return bool(_PARTIAL.fullmatch(name))


def remove_partials(targets: Iterable[Path]) -> None:
    """Delete what killed runs left while writing these files, and nothing of a living run's."""
    wanted = {(target.parent, label_of(target)) for target in targets}
    for folder in {folder for folder, _ in wanted}:
        for path in folder.glob(".*.part"):
            match = _PARTIAL.fullmatch(path.name)
            if match and (folder, match[1]) in wanted:
                locks.remove_if_abandoned(path)


def prepare_folder(folder: Path) -> None:
    """Create `folder`, and prove that it takes files before any long work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not tempfile, which on Windows takes a denial for a clash of names and tries for hours.
        probe = folder / f".probe.{secrets.token_hex(4)}.part"
        probe.touch(exist_ok=False)
        probe.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(Notice(Kind.CANNOT_WRITE, folder=folder, cause=error.strerror)) from error


def identity(path: Path) -> object:
    """A value that two paths share if they are the same file, through any link."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def is_within(path: Path, folders: Iterable[Path]) -> bool:
    """Whether one of them holds it, at any depth."""
    parents = Path(os.path.realpath(path.parent), path.name).parents
    return not set(map(identity, folders)).isdisjoint(map(identity, parents))


def protect_inputs(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Refuse any output that is also an input."""
    protected = set(map(identity, inputs))
    for output in outputs:
        if identity(output) in protected:
            raise InputError(f"{output} is an input and is never overwritten; write elsewhere")
