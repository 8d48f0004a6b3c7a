"""Temporary files, which last until the server stops."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from deblur.files import disk, locks

_PREFIX, _LOCK = "deblur-tune-", "in-use"


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """One for this server. Those that killed servers left, with users' pictures, go first."""
    for other in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        if not other.is_symlink() and locks.remove_if_abandoned(other / _LOCK):
            shutil.rmtree(other, ignore_errors=True)
    with (
        tempfile.TemporaryDirectory(prefix=_PREFIX, ignore_cleanup_errors=True) as folder,
        Path(folder, _LOCK).open("xb") as lock,
        locks.held(lock.fileno()),
    ):
        yield Path(folder)


@dataclass(frozen=True)
class Scratch:
    """Each file has a folder of its own within `folder`, and so may have any name."""

    folder: Path

    def free_path(self, name: str) -> Path:
        """For a file that is yet to come."""
        return Path(tempfile.mkdtemp(dir=self.folder), name)

    def stored(self, name: str, content: bytes) -> Path:
        """The same content has the same path, and so shares its diagnosis and tiles."""
        path = self.folder / hashlib.sha256(content).hexdigest()[:12] / name
        if not path.exists():
            disk.prepare_folder(path.parent)
            with disk.atomic_write(path) as file:
                file.write(content)
        return path
