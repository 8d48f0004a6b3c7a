"""Keep a decoder's warnings and log lines from the user, on this thread alone.

`warnings.catch_warnings` swaps the whole process's filters, so two threads that use it leave each
other's behind. These add one filter of their own, and take that one away again.
"""

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_LOCK = threading.Lock()


class _OnThisThread:
    """Stands where a warnings filter has a compiled pattern, of which only `match` is called."""

    def __init__(self, pattern: str) -> None:
        self.thread: int | None = threading.get_ident()
        self._pattern = re.compile(pattern)

    def match(self, text: str) -> bool:
        return threading.get_ident() == self.thread and bool(self._pattern.match(text))


@contextmanager
def warnings_ignored(pattern: str = "") -> Iterator[None]:
    """Those whose text begins so."""
    matcher = _OnThisThread(pattern)
    entry, filters = ("ignore", matcher, Warning, None, 0), _filters()
    filters.insert(0, entry)
    try:
        yield
    finally:
        matcher.thread = None  # Another thread may have copied the list meanwhile.
        for each in (filters, _filters()):
            with suppress(ValueError):
                each.remove(entry)


@contextmanager
def log_captured(name: str) -> Iterator[list[logging.LogRecord]]:
    """What that logger would have printed. Of nested blocks, the innermost gets it."""
    logger, thread, records = logging.getLogger(name), threading.get_ident(), []

    def capture(record: logging.LogRecord) -> bool:
        if threading.get_ident() == thread:
            records.append(record)
        return threading.get_ident() != thread

    with _LOCK:  # A new list each time, since another thread may be going through the old one.
        logger.filters = [capture, *logger.filters]
    try:
        yield records
    finally:
        with _LOCK:
            logger.filters = [each for each in logger.filters if each is not capture]


def _filters() -> list[Any]:
    return warnings.filters  # type: ignore[return-value]
