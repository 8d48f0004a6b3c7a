"""Tell a living process's temporary file from a killed one's, by a lock that ends with it.

Windows needs none, since it refuses to delete a file that is open.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def held(descriptor: int) -> Iterator[None]:
    """Mark a file that is open for writing as in use, even if it is closed within the block."""
    with ExitStack() as closing:
        if sys.platform != "win32":
            import fcntl

            closing.callback(os.close, twin := os.dup(descriptor))
            with suppress(OSError):  # Where nothing can be locked, nothing counts as abandoned.
                fcntl.flock(twin, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def remove_if_abandoned(path: Path) -> bool:
    """Delete a file that nobody holds, and say whether it was one."""
    try:
        if sys.platform != "win32":
            import fcntl

            with path.open("r+b") as file:  # NFS locks only what is open for writing.
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        path.unlink()
    except OSError:
        return False
    return True
