"""Each command's arguments, declared once: a field is a flag, and a docstring is the help.

A field named ``options`` stands for those that `Options` declares: all, or those ``offered``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

import typer

from deblur.ground.limits import MAX_COMPARED_MEGAPIXELS, MAX_KERNEL_SIDE, MAX_MEGAPIXELS
from deblur.ground.notices import as_flag
from deblur.ground.options import KERNEL_FORMS, RECTANGLE, Options

Record = TypeVar("Record")

USUAL_SOLVERS = (
    "alternated-inertial-cq",
    "qu-xiu",
    "inertial-tseng",
    "tv",
    "alternated-inertial-cq+learned",
)
SPARSE_SOLVERS = ("alternated-inertial-cq", "qu-xiu", "relaxed-cq")


def option(help_text: str, *names: str, **details: Any) -> Any:
    """Typer's option, with its help first."""
    return typer.Option(*names, help=help_text, **details)


def parameters_of(record: type) -> Iterator[Parameter]:
    """What typer reads as a command's arguments and flags."""
    for parameter in signature(record).parameters.values():
        if parameter.name != "options":
            yield parameter.replace(kind=Parameter.KEYWORD_ONLY)
            continue
        for name, default, declared in Options.declared():
            if name not in getattr(record, "offered", [name]):
                continue
            flag, kind = as_flag(name), declared.flag_type
            names = f"{flag}/--no-{name}" if kind is bool and default is None else flag
            help_text = getattr(record, "reworded", {}).get(name, declared.help)
            details = option(help_text, names, metavar=declared.metavar)
            annotation = Annotated[kind if default is not None else kind | None, details]  # type: ignore[valid-type]
            yield Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def record_of(record: type[Record], values: dict[str, Any]) -> Record:
    """From what typer has read."""
    names = signature(record).parameters
    values = values | {"options": Options.from_arguments(values)} if "options" in names else values
    return record(**{name: values[name] for name in names})


def filled(kind: type[Record], arguments: object, **converted: object) -> Record:
    """A dataclass whose fields are the arguments of the same names, but for those `converted`."""
    names = {each.name for each in fields(kind)} & vars(arguments).keys() - converted.keys()  # type: ignore[arg-type]
    return kind(**{name: getattr(arguments, name) for name in names}, **converted)


Device = Annotated[str, option("auto, cpu, cuda, cuda:N or mps.")]
Folder = Annotated[Path, option("Folder for the results.", "--output", "-o")]
Hdu = Annotated[str | None, option("The number or name of a FITS file's image.")]
Megapixels = Annotated[float, option("Refuse larger images.", min=0)]
NoLocation = Annotated[
    bool, option("Leave GPS and place names out of the result's metadata.", "--no-location")
]
KernelLimit = Annotated[int, option("Refuse kernels with a longer side.", min=1)]
Parameters = Annotated[
    list[str] | None,
    option(
        "Set a parameter, or sweep it over A,B,C or FIRST:LAST:COUNT. May be repeated.",
        "--set",
        metavar="SOLVER.NAME=VALUE",
    ),
]
Labels = Annotated[
    list[str] | None,
    option(
        "A method's name in tables and figures. May be repeated.", "--label", metavar="SOLVER=TEXT"
    ),
]
Formats = Annotated[
    list[str] | None, option("Of the figures: png, pdf or svg. May be repeated.", "--format")
]
Tolerance = Annotated[
    float | None, option("Stop each method once its error is within this.", metavar="EPSILON")
]
Criterion = Annotated[
    str | None,
    option("That error: step, the default, relative-step, objective, distance, error or mse."),
]
Repeats = Annotated[
    int | None,
    option("Times are medians of so many runs; by default 5, or fewer of a slow method.", min=1),
]
Seeds = Annotated[int, option("Take so many seeds, from --seed on.", min=1, max=10_000)]
Overwrite = Annotated[
    bool, option("Replace files in a folder that no comparison wrote.", "--overwrite")
]


@dataclass(frozen=True)
class Restore:
    """Sharpen blurred photographs, micrographs or clips.

    No option is needed: the blur and the noise are estimated from each image.
    """

    images: Annotated[
        list[Path], typer.Argument(help="Blurred images or clips, or folders of images.")
    ]
    output: Annotated[
        Path | None,
        option("File or folder; by default NAME-restored beside each input.", "--output", "-o"),
    ] = None
    overwrite: Annotated[bool, option("Replace existing outputs.", "--overwrite")] = False
    preview: Annotated[
        bool, option("Also write a before-and-after sheet, with the kernels.", "--preview")
    ] = False
    crop: Annotated[
        str | None, option("Restore this region only, in pixels.", metavar=RECTANGLE)
    ] = None
    no_location: NoLocation = False
    options: Options = field(default_factory=Options)
    channel_kernels: Annotated[
        list[str] | None, option("A kernel for each channel in turn.", "--channel-kernel")
    ] = None
    save_kernel: Annotated[
        Path | None,
        option("Write the kernel as .csv, .npy or .tif; .npz holds all that was found."),
    ] = None
    hdu: Hdu = None
    scheduler: Annotated[
        str | None, option("Send the files to this Dask scheduler.", metavar="ADDRESS")
    ] = None
    max_megapixels: Megapixels = MAX_MEGAPIXELS
    max_kernel_size: KernelLimit = MAX_KERNEL_SIDE


@dataclass(frozen=True)
class Merge:
    """Make one sharp picture from a burst of 2 to 100 frames, or from a clip."""

    offered: ClassVar = (
        "strength",
        "effort",
        "kind",
        "prior",
        "weights",
        "dtype",
        "device",
        "tile",
    )
    reworded: ClassVar = {
        "kind": "A measurement is only accumulated; by default the file and its content decide.",
        "prior": "learned, the default, or tv.",
        "dtype": "same, the default, float32 or float64.",
    }

    images: Annotated[
        list[Path], typer.Argument(help="Images, stacks or folders; or one clip or motion photo.")
    ]
    output: Annotated[Path, option("File for the result.", "--output", "-o")]
    frames: Annotated[
        str | None,
        option("Of a clip, from 0 and with both ends; by default its best.", metavar="FIRST:LAST"),
    ] = None
    crop: Annotated[str | None, option("Merge this region only, in pixels.", metavar=RECTANGLE)] = (
        None
    )
    reference: Annotated[
        str | None,
        option("The frame whose geometry and metadata are kept.", metavar="FILE|NUMBER"),
    ] = None
    overwrite: Annotated[bool, option("Replace existing outputs.", "--overwrite")] = False
    preview: Annotated[
        bool, option("Also write a sheet with each frame's kernel and weight.", "--preview")
    ] = False
    no_location: NoLocation = False
    options: Options = field(default_factory=Options)
    max_megapixels: Megapixels = MAX_MEGAPIXELS


@dataclass(frozen=True)
class Tune:
    """See the result in a browser, steer it, and save it. Ctrl+C stops the server."""

    image: Annotated[
        Path | None, typer.Argument(help="A blurred image; or drop one on the page.")
    ] = None
    port: Annotated[int, option("On 127.0.0.1; by default any free one.", min=0, max=65535)] = 0
    no_browser: Annotated[bool, option("Only print the address.", "--no-browser")] = False
    kernel: Annotated[str, option("The kernel to start from, as for restore.")] = "auto"
    no_location: NoLocation = False
    hdu: Hdu = None
    device: Device = "auto"
    max_megapixels: Megapixels = MAX_MEGAPIXELS
    max_kernel_size: KernelLimit = MAX_KERNEL_SIDE


@dataclass(frozen=True)
class Compare:
    """Blur a sharp image, add noise, restore it and plot SNR curves."""

    images: Annotated[
        list[Path] | None, typer.Argument(help="Sharp images, or folders; by default the sample.")
    ] = None
    output: Folder = Path("results")
    kernel: Annotated[
        list[str] | None, option(f"{KERNEL_FORMS}; by default the first. May be repeated.")
    ] = None
    noise: Annotated[
        list[float] | None,
        option("Standard deviation as a fraction of full scale; by default 0.01. May be repeated."),
    ] = None
    boundary: Annotated[str, option("circular, or unknown to keep only the blur's valid part.")] = (
        "circular"
    )
    solvers: Annotated[
        list[str] | None,
        option(
            "Names with commas between, or all; FILE.py:CLASS for your own; any of those with "
            "+box, +tv or +learned; also tv, learned, wiener, richardson-lucy. May be repeated. "
            f"By default: {', '.join(USUAL_SOLVERS)}."
        ),
    ] = None
    parameters: Parameters = None
    labels: Labels = None
    iterations: Annotated[
        int | None, option("The most that a solver may take: 100, or 1000 with a tolerance.")
    ] = None
    tolerance: Tolerance = None
    criterion: Criterion = None
    start: Annotated[str, option("observation, zero, ones or random.")] = "observation"
    radius: Annotated[float, option("Q's, in units of the noise's length.")] = 1.0
    dtype: Annotated[str, option("float32 or float64.")] = "float32"
    repeats: Repeats = None
    seed: Annotated[list[int] | None, option("Of the noise; by default 0. May be repeated.")] = None
    seeds: Seeds = 1
    sparse: Annotated[
        bool, option("Add sparse recovery, by the methods that have no prior.", "--sparse")
    ] = False
    formats: Formats = None
    overwrite: Overwrite = False
    device: Device = "auto"
    max_megapixels: Megapixels = MAX_COMPARED_MEGAPIXELS
    max_kernel_size: KernelLimit = MAX_KERNEL_SIDE


@dataclass(frozen=True)
class Sparse:
    """Recover sparse signals from a few random measurements, and compare the solvers."""

    output: Folder = Path("results")
    size: Annotated[str, option("Measurements by unknowns.", metavar="MxN")] = "120x512"
    sparsity: Annotated[
        list[int] | None, option("Nonzero entries; by default 10, 20 and 30. May be repeated.")
    ] = None
    noise: Annotated[
        list[float] | None,
        option("Standard deviation of each measurement; by default 0. May be repeated."),
    ] = None
    solvers: Annotated[
        list[str] | None,
        option(
            "Names with commas between, or all; FILE.py:CLASS for your own. May be repeated. "
            f"By default: {', '.join(SPARSE_SOLVERS)}."
        ),
    ] = None
    parameters: Parameters = None
    labels: Labels = None
    iterations: Annotated[int, option("The most that a solver may take.")] = 1000
    tolerance: Tolerance = None
    criterion: Criterion = None
    start: Annotated[str, option("zero, ones or random.")] = "zero"
    dtype: Annotated[str, option("float32 or float64.")] = "float64"
    repeats: Repeats = None
    seed: Annotated[list[int] | None, option("Of the problem; by default 0. May be repeated.")] = (
        None
    )
    seeds: Seeds = 1
    formats: Formats = None
    overwrite: Overwrite = False


@dataclass(frozen=True)
class Reproduce:
    """Run the papers' experiments, and set our results beside theirs."""

    paper: Annotated[
        str | None,
        typer.Argument(
            help="shehu-gibali, li, kesornprom-cholamjiak, mamat or wang-yang; by default all."
        ),
    ] = None
    output: Folder = Path("results")
    solvers: Annotated[
        list[str] | None,
        option("Run these too: names or FILE.py:CLASS, with commas between. May be repeated."),
    ] = None
    parameters: Parameters = None
    labels: Labels = None
    formats: Formats = None


@dataclass(frozen=True)
class Train:
    """Train the learned prior. Run the same command again to resume from its checkpoint."""

    folder: Annotated[Path, typer.Argument(help="Sharp images of your field.")]
    output: Annotated[Path, option("File for the weights.", "--output", "-o")] = Path(
        "prior.safetensors"
    )
    denoising_steps: Annotated[int, option("Steps on plain noise.", min=0)] = 22000
    steps: Annotated[int, option("Steps on blur, after those.", min=1)] = 4200
    seed: Annotated[int, option("Seed of the examples and the first weights.", min=0)] = 0
    generated: Annotated[int, option("Dead-leaves scenes to draw.", min=1)] = 800
    fine_tune: Annotated[bool, option("Refine trained weights, on blur only.")] = False
    weights: Annotated[Path | None, option("Those to refine, if not the packaged ones.")] = None
    checkpoint_every: Annotated[int, option("Steps between checkpoints.", min=1)] = 250
    device: Device = "auto"
    overwrite: Annotated[bool, option("Replace existing weights.")] = False
