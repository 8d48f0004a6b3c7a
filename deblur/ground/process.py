"""Python's collector and glibc's allocator, in a process that a command owns."""

import atexit
import ctypes
import gc
import mmap
import os
import sys
from pathlib import Path

_LIBRARY = ctypes.CDLL(None) if sys.platform == "linux" else None
_YOUNG_OBJECTS = 20_000
_GROWTH = 300 * 2**20  # Bytes. Less lowers the peak, but the next tile must have its pages zeroed.
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage")


def favour_speed() -> None:
    """For the command, which owns its process."""
    # Or the collector spends half a second on torch's modules, at the start and at the end.
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)
    if _HUGE_PAGES.exists():  # With those, torch's large tensors cost a third less system time.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


class _Heap:
    """The gaps that aligned tensors leave in it would grow to gigabytes over many tiles."""

    def __init__(self) -> None:
        self._settled = 0

    def trim(self) -> None:
        """Return its free pages to the system."""
        if trim := getattr(_LIBRARY, "malloc_trim", None):
            trim(0)
            self._settled = _resident_bytes()

    def trim_if_grown(self) -> None:
        """Only when that is worth the cost of getting the pages back."""
        if (size := _resident_bytes()) > self._settled + _GROWTH:
            self.trim()
        else:
            self._settled = min(self._settled, size)


def _resident_bytes() -> int:
    """Zero where the system does not tell."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0


HEAP = _Heap()
