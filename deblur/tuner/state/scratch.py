"""Temporary files, which last until the server stops."""

import hashlib
import tempfile
from dataclasses import dataclass
from pathlib import Path

from deblur.files import disk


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
