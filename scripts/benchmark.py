"""Measure quality, speed and memory. Run nothing else meanwhile. See docs/benchmarks.md."""

import sys
from pathlib import Path
from typing import Annotated

# Python puts scripts/ first on the path, where deblur.py would hide the package.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import torch
import typer

from deblur.cli.console import reporting_errors, say, warn
from deblur.ground.devices import choose_device
from deblur.ground.errors import InputError, require_choice
from deblur.ground.options import EFFORTS
from scripts.benchmarks.options import DATA_PAGE, DEFAULT_EFFORT, Options
from scripts.benchmarks.parts import PARTS, choose

_ON_ANY_DEVICE = [name for name, part in PARTS.items() if part.takes_device]


def main(
    parts: Annotated[
        list[str] | None,
        typer.Argument(help=f"{' '.join(PARTS)}; or else all that have their data."),
    ] = None,
    data: Annotated[Path | None, typer.Option(help=f"Evaluation images; see {DATA_PAGE}.")] = None,
    effort: Annotated[str, typer.Option(help=f"One of {', '.join(EFFORTS)}.")] = DEFAULT_EFFORT,
    only: Annotated[
        str, typer.Option(help="For parts with a row for each case: those whose name holds this.")
    ] = "",
    pictures: Annotated[
        Path | None,
        typer.Option(help="From kohler on: write each input beside its result, as PART/CASE.png."),
    ] = None,
    megapixels: Annotated[
        list[float] | None,
        typer.Option(help="For scale (by default 0.01, 2.4, 8 and 24) and efforts (12)."),
    ] = None,
    rounds: Annotated[
        int, typer.Option(help="For efforts and focus-speed: runs to take the median of.", min=1)
    ] = 1,
    device: Annotated[
        str, typer.Option(help=f"cpu, cuda or mps, for {', '.join(_ON_ANY_DEVICE)}.")
    ] = Options.device,
) -> None:
    """Measure quality, speed and memory."""
    with reporting_errors():
        require_choice("effort", effort, EFFORTS)
        if not all(size >= 0.01 for size in megapixels or ()):
            raise InputError("--megapixels must be at least 0.01")
        chosen = choose(parts or (), data)
        if (placed := choose_device(device)).type != "cpu":
            if others := [name for name in parts or () if name not in _ON_ANY_DEVICE]:
                raise InputError(f"{others[0]} runs on the CPU only; leave out --device")
            chosen = [name for name in chosen if name in _ON_ANY_DEVICE]
        options = Options(
            data or Path(), effort, only, pictures, megapixels or (), rounds, str(placed)
        )
        say(f"torch {torch.__version__} on {placed}, {torch.get_num_threads()} threads")
        for name in chosen:
            part = PARTS[name]
            say(f"== {name}, effort {effort}" if part.takes_effort else f"== {name}")
            if effort != DEFAULT_EFFORT and not part.takes_effort:
                warn(f"--effort does not apply to {name}")
            part.run(options)


if __name__ == "__main__":
    typer.run(main)
