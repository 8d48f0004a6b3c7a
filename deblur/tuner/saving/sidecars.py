"""The kernel's file and the mask's, which lie beside a saved image."""

import os
import re
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from deblur.tuner.saving.known_files import KnownFiles


@dataclass(frozen=True)
class Sidecars:
    """Those of the image `target`. None of them ever stands in the way of saving it."""

    target: Path
    overwrite: bool
    known: KnownFiles

    def place(self, name: str, content: bytes) -> Path:
        """``IMAGE-name``, or with a number if that holds something else that has to stay."""
        plain = self.target.with_name(f"{self._stem}-{name}")
        paths = (plain.with_stem(f"{plain.stem}-{n}") if n > 1 else plain for n in count(1))
        return next(path for path in paths if holds(path, content) or self._may_write(path))

    def obsolete(self, present: list[Path]) -> list[Path]:
        """What was written here for the image that is replaced, and is of no more use."""
        former = self.known.own_sidecars(self.target) if self.overwrite else []
        return [path for path in former if self._is_unused(path, present)]

    def misleading(self, present: list[Path]) -> list[Path]:
        """Files of unknown origin whose names say that they go with the image."""
        pattern = re.compile(rf"{re.escape(self._stem)}-(mask\.png|kernel\.\w+)")
        named = (path for path in self.target.parent.glob("*") if pattern.fullmatch(path.name))
        return sorted(path for path in named if self._is_unused(path, present))

    @property
    def _stem(self) -> str:
        return self.target.stem.removesuffix(".ome")

    def _is_unused(self, path: Path, present: list[Path]) -> bool:
        is_present = os.path.realpath(path) in map(os.path.realpath, present)
        return not (is_present or self.known.is_needed(path, self.target))

    def _may_write(self, path: Path) -> bool:
        if not os.path.lexists(path):
            return True
        return self.overwrite and path.is_file() and not self.known.is_needed(path, self.target)


def holds(path: Path, content: bytes) -> bool:
    """Whether it is a file of just those bytes, as far as it can be read."""
    is_readable = os.path.isfile(path) and os.access(path, os.R_OK)
    return is_readable and path.stat().st_size == len(content) and path.read_bytes() == content
