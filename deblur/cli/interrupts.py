"""Make Ctrl+C end a command, even if it arrives in code that discards or rewords exceptions.

SIGTERM and a terminal that closes do the same, so that no temporary file is left.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DEFAULT_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)
_pressed = threading.Event()


@contextmanager
def remembered() -> Iterator[None]:
    """A process that ignores a signal, as in the background or under nohup, goes on ignoring it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual_hook = sys.unraisablehook

    def interrupt(*details: object) -> None:
        _pressed.set()
        raise KeyboardInterrupt

    def hang_up(number: int, frame: object) -> None:
        """The shell and the kernel each send one, and the second must not cut the cleanup short."""
        signal.signal(number, signal.SIG_IGN)
        signal.raise_signal(signal.SIGTERM)  # The page's server has its own handler of that.

    def unraisable(details: Any) -> None:
        """A press during a finalizer is remembered, and needs no traceback."""
        if not issubclass(details.exc_type, KeyboardInterrupt):
            usual_hook(details)

    handlers: dict[str, Any] = {"SIGINT": interrupt, "SIGTERM": interrupt, "SIGHUP": hang_up}
    usual = {
        each: signal.signal(each, handlers[each.name])
        for each in signal.Signals
        if each.name in handlers and signal.getsignal(each) in _DEFAULT_HANDLERS
    }
    sys.unraisablehook = unraisable
    try:
        yield
    except Exception:
        raise_if_pressed()  # An interrupted import, for one, raises ImportError.
        raise
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        sys.unraisablehook = usual_hook
        _pressed.clear()


def raise_if_pressed() -> None:
    """For long work to call between its steps."""
    if _pressed.is_set():
        raise KeyboardInterrupt
