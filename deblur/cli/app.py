"""The commands. Their work is imported only after their arguments have been read."""

import inspect
import os
import shlex
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from deblur import __version__
from deblur.cli import flags
from deblur.cli.console import BAD_INPUT, complain, reporting_errors, say
from deblur.ground.process import favour_speed

_COMMANDS = {
    "restore": flags.Restore,
    "merge": flags.Merge,
    "tune": flags.Tune,
    "compare": flags.Compare,
    "sparse": flags.Sparse,
    "reproduce": flags.Reproduce,
    "train": flags.Train,
}

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _register(name: str, record: type) -> None:
    """A command whose options are the record's fields. `run` in the module of its name does it."""

    def invoke(**values: object) -> None:
        with reporting_errors():
            arguments: object = flags.record_of(record, values)
            if isinstance(arguments, flags.Train):
                say(f"Preparing to train on {arguments.folder}")  # Before the slow import.
            import_module(f"deblur.cli.{name}").run(arguments)

    parameters = list(flags.parameters_of(record))
    invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    invoke.__annotations__ = {each.name: each.annotation for each in parameters}
    app.command(name, help=record.__doc__)(invoke)


for _name, _record in _COMMANDS.items():
    _register(_name, _record)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, flags.option("Show the version.", "--version")] = False,
) -> None:
    """Sharpen blurred images, and compare split feasibility solvers."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"deblur {__version__}" if version else context.get_help())
        raise typer.Exit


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
