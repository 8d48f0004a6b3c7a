"""Reading and writing that fail with a clear message and leave nothing half done."""

import logging
import os
import re
import secrets
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from deblur.errors import InputError

_PARTIAL = re.compile(r"\.(.*)\.[0-9a-f]{8}\.part", re.DOTALL)
_STEM_KEPT = 50  # Characters of a name that its temporary twin repeats, within any name limit.


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn whatever a decoder raises into one message that names the file."""
    if not path.is_file():
        cause = "it is not a file" if path.exists() else "there is no such file"
        raise InputError(f"cannot read {what} {path}: {cause}; check the path")
    try:
        with warnings.catch_warnings():
            # Decoders grumble about harmless metadata; damage to pixels raises.
            warnings.simplefilter("ignore")
            logging.getLogger("imagecodecs").setLevel(logging.ERROR)
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"cannot read {what} {path}: permission denied") from error
    except MemoryError:
        raise
    except Exception as error:  # Each decoder has exceptions of its own.
        raise InputError(
            f"cannot read {what} {path}: it is damaged, truncated or of an unsupported kind "
            f"({error})"
        ) from error


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a hidden file that takes the name `path` only once it is complete and on the disk."""
    partial = path.with_name(f".{path.name[:_STEM_KEPT]}.{secrets.token_hex(4)}.part")
    try:
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}; free some space or write elsewhere"
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def copy_file(source: Path, target: Path) -> None:
    """Copy atomically."""
    with source.open("rb") as original, atomic_write(target) as file:
        shutil.copyfileobj(original, file)


def remove_partials(targets: Iterable[Path]) -> None:
    """Delete what killed runs left while writing these files."""
    wanted = {(target.parent, target.name[:_STEM_KEPT]) for target in targets}
    for folder in {folder for folder, _ in wanted}:
        for path in folder.glob(".*.part"):
            match = _PARTIAL.fullmatch(path.name)
            if match and (folder, match[1]) in wanted:
                path.unlink(missing_ok=True)


def prepare_folder(folder: Path) -> None:
    """Create `folder`, and prove that it takes files before any long work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            pass
    except OSError as error:
        raise InputError(
            f"cannot write to the folder {folder}: {error.strerror}; choose another with -o"
        ) from error


def identity(path: Path) -> object:
    """A value that two paths share if they are the same file, through any link."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def protect_inputs(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Refuse any output that is also an input."""
    protected = set(map(identity, inputs))
    for output in outputs:
        if identity(output) in protected:
            raise InputError(f"{output} is an input and is never overwritten; write elsewhere")
