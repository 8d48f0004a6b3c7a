"""Make Ctrl+C end a command, even if it arrives in code that discards or rewords exceptions."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.02  # Long enough for a finalizer to return.
_pressed = threading.Event()


@contextmanager
def remembered() -> Iterator[None]:
    """A process that ignores the signal, as one in the background does, goes on ignoring it."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    usual_hook, retries = sys.unraisablehook, list[threading.Timer]()

    def interrupt(*details: object) -> None:
        _pressed.set()
        raise KeyboardInterrupt

    def unraisable(details: Any) -> None:
        """Python discards what a finalizer raises, and imports and Dask's futures run many."""
        if not issubclass(details.exc_type, KeyboardInterrupt):
            usual_hook(details)
            return
        retries.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
        retries[-1].start()

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = unraisable
    try:
        yield
    except Exception:
        raise_if_pressed()  # An interrupted import, for one, raises ImportError.
        raise
    finally:
        for retry in retries:
            retry.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = usual_hook
        _pressed.clear()


def raise_if_pressed() -> None:
    """For long work to call between its steps."""
    if _pressed.is_set():
        raise KeyboardInterrupt
