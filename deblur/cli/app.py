"""The commands. Their work is imported only after their arguments have been read."""

import inspect
import os
import shlex
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from deblur import __version__
from deblur.cli import flags
from deblur.cli.console import BAD_INPUT, complain, reporting_errors, say
from deblur.ground.process import favour_speed

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _command(work: Callable[[Any], None]) -> None:
    """Register a function of one record as a command, whose options are the record's fields."""
    record = work.__annotations__["arguments"]

    def invoke(**values: object) -> None:
        with reporting_errors():
            work(flags.record_of(record, values))

    parameters = list(flags.parameters_of(record))
    invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    invoke.__annotations__ = {each.name: each.annotation for each in parameters}
    app.command(work.__name__, help=record.__doc__)(invoke)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, flags.option("Show the version.", "--version")] = False,
) -> None:
    """Sharpen blurred images, and compare split feasibility solvers."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"deblur {__version__}" if version else context.get_help())
        raise typer.Exit


@_command
def restore(arguments: flags.Restore) -> None:
    from deblur.cli.restore import run

    run(arguments)


@_command
def merge(arguments: flags.Merge) -> None:
    from deblur.cli.merge import run

    run(arguments)


@_command
def tune(arguments: flags.Tune) -> None:
    from deblur.cli.tune import run

    run(arguments)


@_command
def compare(arguments: flags.Compare) -> None:
    from deblur.cli.compare import run

    run(arguments)


@_command
def sparse(arguments: flags.Sparse) -> None:
    from deblur.cli.sparse import run

    run(arguments)


@_command
def reproduce(arguments: flags.Reproduce) -> None:
    from deblur.cli.reproduce import run

    run(arguments)


@_command
def train(arguments: flags.Train) -> None:
    say(f"Preparing to train on {arguments.folder}")
    from deblur.cli.train import run

    run(arguments)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command; a mistake in its arguments gets one line, like any other."""
    favour_speed()
    try:
        status = app(arguments, prog_name="deblur", standalone_mode=False)
    except Exception as error:
        # Typer's usage errors come from click or from its own copy, depending on its version.
        if not hasattr(error, "format_message"):
            raise
        complain(_advised(error.format_message(), sys.argv[1:] if arguments is None else arguments))
        status = BAD_INPUT
    sys.exit(status or 0)


def _advised(message: str, words: Sequence[str]) -> str:
    if message.startswith("No such command") and os.path.exists(words[0]):
        return f"a command comes first, as in: deblur restore {shlex.quote(words[0])}"
    return f"{message}{'' if message.endswith(('.', '?', '?)')) else '.'} See --help."
