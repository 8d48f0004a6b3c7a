"""Settings of the memory allocator, where it is that of glibc."""

import ctypes
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # As in glibc's malloc.h.
_MEBIBYTE = 2**20
_LIBRARY = ctypes.CDLL(None) if sys.platform == "linux" else None


def keep_freed_pages() -> None:
    """Or the system must zero each new tensor afresh. For the command, which owns its process."""
    if mallopt := getattr(_LIBRARY, "mallopt", None):
        mallopt(_MMAP_THRESHOLD, 32 * _MEBIBYTE)
        mallopt(_TRIM_THRESHOLD, 512 * _MEBIBYTE)


def return_free_pages() -> None:
    """Between tiles, or the gaps that aligned tensors leave in the heap grow to gigabytes."""
    if trim := getattr(_LIBRARY, "malloc_trim", None):
        trim(0)
