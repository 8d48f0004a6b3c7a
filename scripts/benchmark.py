"""Measure quality, speed and memory. Run nothing else meanwhile. See docs/benchmarks.md."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

# Python puts scripts/ first on the path, where deblur.py would hide the package.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import torch
import typer

from deblur.cli.console import reporting_errors, say, warn
from deblur.errors import InputError, require_choice
from scripts.benchmarks import blind, quality, scale, tuned_path, volumes


def _peers(data: Path) -> None:
    try:
        from scripts.benchmarks import peers
    except ImportError:
        warn("skipped: deepinv is missing; install the [benchmark] extra")
        return
    peers.total_variation(data)
    peers.learned(data)


def main(
    parts: Annotated[
        list[str] | None,
        typer.Argument(help="tuned fields scale volumes suites blind peers release; or else all."),
    ] = None,
    data: Annotated[Path | None, typer.Option(help="Evaluation images, for the last four.")] = None,
    megapixels: Annotated[
        list[float] | None, typer.Option(help="For scale; by default 0.01, 2.4, 8 and 24.")
    ] = None,
    rounds: Annotated[int, typer.Option(help="For release: turns at 12 megapixels.", min=1)] = 3,
) -> None:
    """Measure quality, speed and memory."""
    alone: dict[str, Callable[[], None]] = {
        "tuned": tuned_path.run,
        "fields": quality.other_fields,
        "scale": lambda: scale.run(megapixels or [0.01, 2.4, 8, 24]),
        "volumes": volumes.run,
    }
    with_data: dict[str, Callable[[Path], None]] = {
        "suites": quality.suites,
        "blind": blind.run,
        "peers": _peers,
        "release": lambda folder: scale.against_release(folder, rounds),
    }
    with reporting_errors():
        chosen = parts or [*alone, *(with_data if data else ())]
        for part in chosen:
            if require_choice("part", part, [*alone, *with_data]) in with_data and not (
                data and (data / "set12").is_dir()
            ):
                raise InputError(f"{part} needs --data, laid out as docs/benchmarks.md says")
        say(f"torch {torch.__version__} on the CPU, {torch.get_num_threads()} threads")
        for part in chosen:
            say(f"== {part}")
            if part in alone:
                alone[part]()
            elif data:
                with_data[part](data)


if __name__ == "__main__":
    typer.run(main)
