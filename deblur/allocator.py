"""Settings of Python's collector, and of the memory allocator where it is that of glibc."""

import atexit
import ctypes
import gc
import mmap
import sys
from contextlib import suppress
from pathlib import Path

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # As in glibc's malloc.h.
_MEBIBYTE = 2**20
_LIBRARY = ctypes.CDLL(None) if sys.platform == "linux" else None
_YOUNG_OBJECTS = 20_000
_GROWTH = 400 * _MEBIBYTE  # Less lowers the peak, but the next tile must have its pages zeroed.


def favour_speed() -> None:
    """For the command, which owns its process."""
    # Or the collector spends half a second on torch's modules, at the start and at the end.
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)
    if mallopt := getattr(_LIBRARY, "mallopt", None):  # Or each new tensor is zeroed afresh.
        mallopt(_MMAP_THRESHOLD, 32 * _MEBIBYTE)
        mallopt(_TRIM_THRESHOLD, 512 * _MEBIBYTE)


class _Heap:
    """The gaps that aligned tensors leave in it would grow to gigabytes over many tiles."""

    def __init__(self) -> None:
        self._settled = 0

    def trim_if_grown(self) -> None:
        """Return its free pages to the system."""
        if trim := getattr(_LIBRARY, "malloc_trim", None):
            with suppress(OSError):
                if (size := _resident_bytes()) > self._settled + _GROWTH:
                    trim(0)
                    self._settled = _resident_bytes()
                else:
                    self._settled = min(self._settled, size)


def _resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE


HEAP = _Heap()
