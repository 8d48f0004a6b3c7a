"""The commands' arguments. The work is imported only after they have been read."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from deblur import __version__
from deblur.cli import options
from deblur.cli.console import BAD_INPUT, complain, reporting_errors
from deblur.limits import MAX_COMPARED_MEGAPIXELS, MAX_KERNEL_SIDE, MAX_MEGAPIXELS

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def _option(help_text: str, *names: str, **details: Any) -> Any:
    return typer.Option(*names, help=help_text, **details)


_KERNELS = (
    "gaussian:sigma=2,size=9, motion:length=15,angle=30, disk:radius=4, box:size=5, "
    "or an image, .npy, .mat or text file"
)
Device = Annotated[str, _option("auto, cpu, cuda, cuda:N or mps.")]
Folder = Annotated[Path, _option("Folder for the results.", "--output", "-o")]
Megapixels = Annotated[float, _option("Refuse larger images.", min=0)]
KernelLimit = Annotated[int, _option("Refuse kernels with a longer side.", min=1)]


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, _option("Show the version.", "--version")] = False,
) -> None:
    """Sharpen blurred images, and compare split feasibility solvers."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"deblur {__version__}" if version else context.get_help())
        raise typer.Exit


@app.command()
def restore(
    images: Annotated[list[Path], typer.Argument(help="Blurred images, or folders of them.")],
    output: Annotated[
        Path | None,
        _option("File or folder; by default NAME-restored beside each input.", "--output", "-o"),
    ] = None,
    kernel: Annotated[str, _option(f"auto to estimate it, {_KERNELS}.")] = "auto",
    kernel_size: Annotated[int | None, _option("Side of the kernel to estimate.")] = None,
    save_kernel: Annotated[Path | None, _option("Write the kernel as .csv, .npy or .tif.")] = None,
    noise: Annotated[
        float | None,
        _option("Standard deviation as a fraction of full scale; by default estimated."),
    ] = None,
    strength: Annotated[float, _option("Above 1 is sharper, below 1 smoother.")] = 1.0,
    prior: Annotated[str | None, _option("learned (the default) or tv.")] = None,
    weights: Annotated[Path | None, _option("Your own weights for the learned prior.")] = None,
    solver: Annotated[str | None, _option("Run one of the papers' methods instead.")] = None,
    boundary: Annotated[str, _option("unknown, or circular if the image wraps round.")] = "unknown",
    linear: Annotated[bool, _option("Deconvolve sRGB in linear light.", "--linear")] = False,
    crop: Annotated[
        str | None, _option("Restore this region only, in pixels.", metavar="LEFT,TOP,WIDTH,HEIGHT")
    ] = None,
    preview: Annotated[bool, _option("Also write a before-and-after sheet.", "--preview")] = False,
    overwrite: Annotated[bool, _option("Replace existing outputs.", "--overwrite")] = False,
    device: Device = "auto",
    tile: Annotated[
        int | None, _option("Side of the tiles; smaller ones need less memory.")
    ] = None,
    scheduler: Annotated[
        str | None, _option("Send the files to this Dask scheduler.", metavar="ADDRESS")
    ] = None,
    max_megapixels: Megapixels = MAX_MEGAPIXELS,
    max_kernel_size: KernelLimit = MAX_KERNEL_SIDE,
) -> None:
    """Sharpen blurred photographs or micrographs."""
    arguments = options.Restore(**locals())
    with reporting_errors():
        from deblur.cli.restore import run

        run(arguments)


@app.command()
def compare(
    image: Annotated[
        Path | None, typer.Argument(help="A sharp image; by default the sample.")
    ] = None,
    output: Folder = Path("results"),
    kernel: Annotated[str, _option(f"{_KERNELS}.")] = "gaussian:sigma=2,size=9",
    noise: Annotated[float, _option("Standard deviation as a fraction of full scale.")] = 0.01,
    solvers: Annotated[
        str,
        _option("Names with commas between, or all; also tv, learned, wiener, richardson-lucy."),
    ] = "alternated-inertial-cq,qu-xiu,inertial-tseng,tv",
    parameters: Annotated[
        list[str] | None,
        _option("Set a solver's parameter; may be repeated.", "--set", metavar="SOLVER.NAME=VALUE"),
    ] = None,
    iterations: Annotated[int, _option("The most that a solver may take.")] = 100,
    seed: Annotated[int, _option("Seed of the noise.")] = 0,
    device: Device = "auto",
    max_megapixels: Megapixels = MAX_COMPARED_MEGAPIXELS,
    max_kernel_size: KernelLimit = MAX_KERNEL_SIDE,
) -> None:
    """Blur a sharp image, add noise, restore it and plot SNR curves."""
    arguments = options.Compare(**locals())
    with reporting_errors():
        from deblur.cli.compare import run

        run(arguments)


@app.command()
def reproduce(
    paper: Annotated[
        str | None,
        typer.Argument(
            help="shehu-gibali, li, kesornprom-cholamjiak, mamat or wang-yang; by default all."
        ),
    ] = None,
    output: Folder = Path("results"),
) -> None:
    """Run the papers' experiments, and set our results beside theirs."""
    with reporting_errors():
        from deblur.cli.reproduce import run

        run(paper, output)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command; a mistake in its arguments gets one line, like any other."""
    try:
        status = app(arguments, prog_name="deblur", standalone_mode=False)
    except Exception as error:
        # Typer's usage errors come from click or from its own copy, depending on its version.
        if not hasattr(error, "format_message"):
            raise
        complain(f"{error.format_message()} See --help.")
        status = BAD_INPUT
    sys.exit(status or 0)
