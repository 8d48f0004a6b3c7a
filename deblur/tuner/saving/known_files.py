"""Every file that the server has read as an input, or has written."""

import filecmp
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from deblur.files import disk, images
from deblur.ground.errors import InputError
from deblur.tuner.state.session import Stamp, stamp_of

_SAME_TIME = 0.002  # In seconds; a browser tells a file's time to the millisecond.


class KnownFiles:
    """An input stays protected when another image or kernel has taken its place.

    A browser does not tell where a dropped file lies. Its original is any file that could be it,
    since renamed or given other metadata, unless that was saved here after the drop.
    """

    def __init__(self) -> None:
        self._named = list[Path]()
        self._written_since = dict[Path, set[object]]()
        self._stamps = dict[object, Stamp]()
        self._sidecars = dict[str, list[Path]]()

    def add_named(self, path: Path) -> None:
        """An input whose place is known, and the other files of its OME set."""
        self._named += [path, *images.companions(path)]

    def add_copy(self, copy: Path) -> None:
        """An input that came through the browser, with its original's name and time."""
        self._named.append(copy)
        self._written_since[copy] = set()

    def add_result(self, target: Path, sidecars: list[Path], written: list[Path]) -> None:
        """An image, the files that go with it, and those of them all that were written just now."""
        self._sidecars[os.path.realpath(target)] = sidecars
        for path in written:
            self._stamps[disk.identity(path)] = stamp_of(path)
            for since in list(self._written_since.values()):
                since.add(disk.identity(path))

    def protect(self, path: Path) -> None:
        """Refuse to write to an input."""
        disk.protect_inputs(self._named, [path])
        for copy, since in list(self._written_since.items()):
            if disk.identity(path) not in since and _is_original(path, copy):
                raise InputError(
                    f"{path} is an input, which came as {copy.name}, and is never overwritten; "
                    "write elsewhere"
                )

    def is_needed(self, path: Path, but_by: Path) -> bool:
        """Whether it is an input, or goes with a saved image other than that one."""
        try:
            self.protect(path)
        except InputError:
            return True
        others = self._sidecars.keys() - {os.path.realpath(but_by)}
        used = (each for image in filter(os.path.isfile, others) for each in self._sidecars[image])
        return disk.identity(path) in map(disk.identity, used)

    def own_sidecars(self, target: Path) -> list[Path]:
        """Those that were written here for that image, and that nobody has changed since."""
        paths = filter(os.path.isfile, self._sidecars.get(os.path.realpath(target), []))
        return [path for path in paths if self._stamps.get(disk.identity(path)) == stamp_of(path)]


def _is_original(path: Path, copy: Path) -> bool:
    if not os.path.isfile(path):
        return False
    if copy.name.casefold() in {each.name.casefold() for each in (path, path.resolve())}:
        return True
    if filecmp.cmp(path, copy, shallow=False):  # Only its time tells it from an unchanged result.
        return abs(path.stat().st_mtime - copy.stat().st_mtime) < _SAME_TIME
    return _has_same_pixels(path, copy)


def _has_same_pixels(path: Path, copy: Path) -> bool:
    if path.suffix.lower() == copy.suffix.lower():
        with suppress(InputError), images.opened(path) as one, images.opened(copy) as other:
            return np.array_equal(one.load(0).pixels, other.load(0).pixels, equal_nan=True)
    return False
