"""Messages, tables, progress bars and exit codes."""

import math
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager, nullcontext
from typing import TypeVar

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from deblur.cli import interrupts
from deblur.ground.errors import OUT_OF_MEMORY, InputError, is_out_of_memory
from deblur.ground.notices import Notice, as_flag, worded

Item = TypeVar("Item")

BAD_INPUT, SOME_FAILED, INTERRUPTED = 2, 1, 130
_SECONDS_BETWEEN_LINES = 30
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_out = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
_err = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)


def words(message: object) -> str:
    """With options spelled as flags."""
    message = message.message if isinstance(message, InputError) else message
    return worded(message, as_flag) if isinstance(message, Notice) else str(message)


def plain(text: object) -> str:
    """Text on one line, with nothing in it that a terminal would obey or could not encode."""
    escaped = _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], words(text))
    return escaped.encode(_out.encoding, "backslashreplace").decode(_out.encoding)


def say(message: object) -> None:
    """Print a result."""
    _out.print(plain(message))


def warn(message: object) -> None:
    """Print something that the user should know, though the work goes on."""
    _err.print(Text.assemble(("warning: ", "yellow"), plain(message)))


def complain(message: object) -> None:
    """Print an error."""
    _err.print(Text.assemble(("error: ", "red"), plain(message)))


def check_device(name: str) -> None:
    """Refuse one that cannot be used, and say so if ``auto`` has to pass one over."""
    from deblur.files.quiet import warnings_ignored
    from deblur.ground.devices import (
        fallback_warnings,  # These import torch, which --help can spare.
    )

    with warnings_ignored():  # Torch's own on the matter fill a screen.
        lines = fallback_warnings(name)
    for line in lines:
        warn(line)


def show_table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table, never cutting a cell short."""
    table = Table(*map(plain, columns), box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*map(plain, row))
    Console(markup=False, emoji=False, highlight=False, width=200).print(table)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar with the time remaining, which shows on a terminal only."""
    label = TextColumn("{task.description}", markup=False)
    columns = label, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bar = Progress(
        *columns,
        console=_err,
        transient=True,
        redirect_stdout=_out.is_terminal,
        speed_estimate_period=3600,
    )
    with bar if _err.is_terminal else nullcontext():
        yield bar


@contextmanager
def meter(title: str) -> Iterator[Callable[[float], None]]:
    """A bar for one piece of work, and a function that takes the share done and heeds Ctrl+C."""
    with progress_bar() as bar:
        task = bar.add_task(plain(title), total=1)

        def advance(share: float) -> None:
            interrupts.raise_if_pressed()
            bar.update(task, completed=share)

        yield advance


def track(items: Iterable[Item], work: str) -> Iterator[Item]:
    """Hand out `items` under a bar; where there is no terminal, with a line now and then."""
    total = len(items) if isinstance(items, Sized) else None
    with progress_bar() as bar:
        task, told = bar.add_task(work, total=total), -math.inf
        for done, item in enumerate(items):
            if not _err.is_terminal and time.monotonic() > told + _SECONDS_BETWEEN_LINES:
                say(f"{work}: {done}" + f" of {total}" * bool(total))
                told = time.monotonic()
            interrupts.raise_if_pressed()
            yield item
            bar.advance(task)


@contextmanager
def reporting_errors() -> Iterator[None]:
    """End a command that cannot go on with one line and an exit status, not a traceback."""
    try:
        with interrupts.remembered():
            yield
    except (InputError, OSError) as error:
        complain(error)
        raise SystemExit(BAD_INPUT) from None
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        complain(OUT_OF_MEMORY)
        raise SystemExit(BAD_INPUT) from None
    except KeyboardInterrupt:
        complain("interrupted; finished files are kept, and no partial file is left")
        raise SystemExit(INTERRUPTED) from None
