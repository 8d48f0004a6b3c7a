"""The command's own setting of the memory allocator. The library leaves its host's alone."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # As in glibc's malloc.h.
_MEBIBYTE = 2**20


def keep_freed_pages() -> None:
    """glibc returns each tile-sized tensor to the system, which must zero the next one afresh."""
    if platform.system() == "Linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_THRESHOLD, 32 * _MEBIBYTE)
        mallopt(_TRIM_THRESHOLD, 512 * _MEBIBYTE)
