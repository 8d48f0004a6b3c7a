"""The options of a restoration, each declared once: its default, check, help and stage.

`deblur.restore` names them in its signature. The command's flags, the page's command line and the
ledger's digest are made from these fields. Nothing here imports torch, so that ``--help`` is quick.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from operator import index
from pathlib import Path
from typing import Any, Literal, Self

from deblur.ground.errors import InputError, require_between, require_choice
from deblur.ground.limits import (
    LARGEST_NUMBER,
    MOST_GIVEN_ITERATIONS,
    MOST_READ_NOISE,
    SMALLEST_TILE,
)
from deblur.ground.notices import Kind, Notice

BOUNDARIES = ("unknown", "circular")
DTYPES = ("same", "float32", "float64")
EFFORTS = ("quick", "normal", "best")
KINDS = ("photograph", "measurement")
KERNEL_FORMS = (
    "gaussian:sigma=2,size=9, motion:length=15,angle=30, disk:radius=4, box:size=5, "
    "or an image, .npy, .mat or text file"
)
STARS = "stars"
RECTANGLE = "LEFT,TOP,WIDTH,HEIGHT"

Rectangle = tuple[int, int, int, int]
"""Left, top, width and height."""

Voxel = tuple[float | None, float | None]
"""The distance between planes and between pixels, in nanometres, as far as they are known."""


@dataclass(frozen=True)
class Declaration:
    """What is known of an option besides its name and default.

    Attributes
    ----------
    flag_type
        What the command line converts its text to.
    check
        Takes the name and a value other than None, as text or not; returns it in its one form.
    stage
        A change of a "diagnosis" option needs a new diagnosis. One for "restoration" does not,
        unless the new method stops early and the old did not.
        One for "execution" does not change the result.
    """

    help: str
    flag_type: type = str
    check: Callable[[str, Any], Any] = lambda name, value: value
    stage: Literal["diagnosis", "restoration", "execution"] = "diagnosis"
    metavar: str | None = None


def _option(default: object, *declared: Any, **named: Any) -> Any:
    return field(default=default, metadata={"declaration": Declaration(*declared, **named)})


def checked_rectangle(name: str, value: Any) -> Rectangle:
    """From four whole numbers, or text with commas between them."""
    try:
        numbers = map(int, value.split(",")) if isinstance(value, str) else map(index, value)
        left, top, width, height = numbers
        if min(left, top) >= 0 and min(width, height) > 0:
            return left, top, width, height
    except (TypeError, ValueError):
        pass
    raise _unreadable(
        name, value, "four whole numbers (left, top, width, height), as in 100,50,512,512"
    )


def _checked_voxel(name: str, value: Any) -> tuple[float, ...]:
    try:
        sizes = tuple(map(float, value.split(",") if isinstance(value, str) else value))
        is_sized = len(sizes) in (2, 3) and all(0 < size < LARGEST_NUMBER for size in sizes)
        if is_sized and math.isclose(*sizes[-2:], rel_tol=0.02):
            return sizes
    except (TypeError, ValueError):
        pass
    raise _unreadable(name, value, "Z,Y,X or Y,X, with Y and X equal within 2%, as in 300,130,130")


def _checked_noise(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value.strip().lower() == "poisson":
        return "poisson"
    try:
        deviation = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"noise must be a standard deviation or poisson, not {value!r}") from None
    return require_between(name, deviation, 0, LARGEST_NUMBER, allow_low=True)


def _checked_number(
    name: str, value: Any, low: float = 0, high: float = LARGEST_NUMBER, allow_low: bool = False
) -> float:
    """As a float: NumPy's unsigned scalars would wrap round in arithmetic."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a number, not {value!r}") from None
    return require_between(name, number, low, high, allow_low=allow_low)


def _checked_background(name: str, value: Any) -> Any:
    """A float, a path, or a NumPy array."""
    if isinstance(value, str | os.PathLike):
        try:
            value = float(str(value))
        except ValueError:
            return Path(value)
    if isinstance(value, int | float):
        return _checked_number(name, value, -LARGEST_NUMBER)
    import numpy as np  # Only a program can give an array, and --help need not wait for this.

    try:
        values = np.asarray(value.detach().cpu().double() if hasattr(value, "detach") else value)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "uif" or not values.size or values.ndim == 1:
        raise InputError(f"{name} must be a number, a map of the image's size, or a file's path")
    if not np.isfinite(values).all():
        raise InputError(f"the {name} holds NaN or infinite values; fill them in")
    for extreme in (values.min(), values.max()):
        _checked_number(name, extreme, -LARGEST_NUMBER)
    return values if values.ndim else float(values)


def _checked_count(name: str, value: Any) -> int:
    number = _checked_number(name, value)
    if not number.is_integer() or number > MOST_GIVEN_ITERATIONS:
        raise InputError(
            f"{name} must be a whole number up to {MOST_GIVEN_ITERATIONS:,}, not {number:g}"
        )
    return int(number)


def _checked_dtype(name: str, value: Any) -> str:
    text = value.__name__ if isinstance(value, type) else str(value).removeprefix("torch.")
    return require_choice(name, "float64" if value is float else text, DTYPES)


def _unreadable(name: str, value: object, form: str) -> InputError:
    return InputError(Notice(Kind.UNREADABLE_OPTION, option=name, value=value, form=form))


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user asked for, checked. Whatever is None is decided from the image.

    `kernel`, `mask`, `background` and `weights` may name files; `Given` holds what they contain.
    """

    strength: float = _option(
        1.0,
        "Restore as if the noise were so many times smaller: above 1 is sharper.",
        float,
        partial(_checked_number, low=1 / LARGEST_NUMBER),
        "restoration",
    )
    effort: str = _option(
        "normal",
        "quick trades quality for speed; best takes no shortcut.",
        check=partial(require_choice, choices=EFFORTS),
        stage="restoration",
        metavar="|".join(EFFORTS),
    )
    kind: str | None = _option(
        None,
        "A measurement keeps its flux and its PSF; by default the file and its content decide.",
        check=partial(require_choice, choices=KINDS),
        metavar="|".join(KINDS),
    )
    kernel: Any = _option(
        "auto",
        "The blur: auto to estimate it; stars to average the image's stars or beads; "
        f"light:x=410,y=220,size=61 to take it from one streak or star; {KERNEL_FORMS}. For "
        "instruments: widefield:, lightsheet: or confocal:na=1.4,wavelength=520,index=1.515, "
        "moffat:fwhm=3, airy:radius=3, or a stack as a 3-D PSF.",
    )
    region: Rectangle | None = _option(
        None, "Estimate the kernel here, in pixels.", check=checked_rectangle, metavar=RECTANGLE
    )
    kernel_size: int | None = _option(None, "Longest blur to look for, in pixels.", int)
    force: bool = _option(
        False, "Sharpen the soft parts too, however little gain is expected.", bool
    )
    verify: bool | None = _option(
        None,
        "Doubt the kernel as an estimate, and fade out harm; by default if it is one.",
        bool,
    )
    mask: Any = _option(None, "An image, black at pixels to ignore and leave as they are.", Path)
    noise: float | str | None = _option(
        None,
        "Standard deviation as a fraction of full scale, or poisson; by default estimated.",
        check=_checked_noise,
    )
    prior: Any = _option(
        None,
        "learned, tv or positive (Richardson–Lucy); by default learned for a photograph, and "
        "positive for a measurement.",
        stage="restoration",
    )
    weights: Path | None = _option(
        None, "Your own weights for the learned prior.", Path, stage="restoration"
    )
    solver: Any = _option(
        None,
        "Run a paper's method instead, alone or with +box, +tv or +learned.",
        stage="restoration",
    )
    boundary: str = _option(
        "unknown",
        "unknown, or circular if the image wraps round.",
        check=partial(require_choice, choices=BOUNDARIES),
    )
    linear: bool | None = _option(
        None, "Whether the blur happened in linear light; by default decided from the image.", bool
    )
    oversampling: float = _option(1.0, "How many of the kernel's samples span a pixel.", float)
    background: Any = _option(
        None,
        "Bias, sky and stray light, in the samples' units; by default a smooth map is estimated.",
        check=_checked_background,
        metavar="NUMBER|FILE",
    )
    gain: float | None = _option(
        None, "In the samples' units for each photon; by default estimated.", float, _checked_number
    )
    read_noise: float | None = _option(
        None,
        "The camera's, in electrons; by default estimated along with the gain.",
        float,
        partial(_checked_number, high=MOST_READ_NOISE, allow_low=True),
    )
    iterations: int | None = _option(
        None, "Run Richardson–Lucy for so many; by default it stops by itself.", int, _checked_count
    )
    voxel_size: tuple[float, ...] | None = _option(
        None, "In nanometres, if the file does not say.", check=_checked_voxel, metavar="Z,Y,X"
    )
    dtype: str | None = _option(
        None,
        "same, float32 or float64; by default same, but float32 for a measurement or counts.",
        check=_checked_dtype,
        stage="restoration",
    )
    device: Any = _option(None, "auto, the default; cpu, cuda, cuda:N or mps.", stage="execution")
    tile: int | None = _option(
        None,
        "Side of the tiles; smaller ones need less memory.",
        int,
        partial(require_between, low=SMALLEST_TILE, allow_low=True),
        "execution",
    )

    def __post_init__(self) -> None:
        for name, default, declaration in self.declared():
            if (value := getattr(self, name)) is not None or default is not None:
                object.__setattr__(self, name, declaration.check(name, value))
        for name, value in {"a gain": self.gain, "read noise": self.read_noise}.items():
            if value is not None and self.noise_deviation is not None:
                raise InputError(f"{name} is for photon counts; drop it, or the noise's deviation")
        if self.kind == "photograph" and self.implies_measurement:
            raise InputError(
                "stars, the positive prior, iterations, a gain and a background are for a "
                "measurement; drop them, or the kind"
            )
        is_positive = self.solver is None and self.prior in (None, "positive")
        if self.iterations is not None and not is_positive:
            raise InputError("iterations are counted for the positive prior; drop one of the two")
        region = None if self.wants_stars else self.region
        for name, hint in {"a kernel size": self.kernel_size, "a region": region}.items():
            if hint is not None and not self.is_blind:
                raise InputError(f"{name} is for estimating the kernel; drop it or the kernel")

    @classmethod
    def declared(cls) -> Iterator[tuple[str, Any, Declaration]]:
        """Each option's name, default and declaration."""
        return ((each.name, each.default, each.metadata["declaration"]) for each in fields(cls))

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """From those of a function's or a command's arguments that are options."""
        return cls(**{name: arguments[name] for name, *_ in cls.declared() if name in arguments})

    def non_defaults(self, *stages: str) -> dict[str, Any]:
        """A command's options that are not at their defaults; or only those of some `stages`."""
        return {
            name: getattr(self, name)
            for name, default, declaration in self.declared()
            if getattr(self, name) != default and (not stages or declaration.stage in stages)
        }

    @property
    def files(self) -> dict[str, Path]:
        """Those that are named and not yet read, besides the kernel's, by option."""
        return {
            name: x
            for name, *_ in self.declared()
            if name != "kernel" and isinstance(x := getattr(self, name), Path)
        }

    @property
    def is_blind(self) -> bool:
        """Whether the kernel is to be estimated."""
        return isinstance(self.kernel, str) and self.kernel == "auto"

    @property
    def wants_stars(self) -> bool:
        """Whether the kernel is to be taken from the image's stars or beads."""
        named = self.kernel if isinstance(self.kernel, list | tuple) else [self.kernel]
        return any(isinstance(each, str) and each == STARS for each in named)

    @property
    def is_circular(self) -> bool:
        """Whether the image wraps round."""
        return self.boundary == "circular"

    @property
    def is_trusted(self) -> bool:
        """Whether a given kernel goes unchecked, as it may when quick work is told the noise."""
        return self.effort == "quick" and self.noise_deviation is not None and not self.verify

    @property
    def is_poisson(self) -> bool:
        """Whether the samples count photons."""
        return self.noise == "poisson"

    @property
    def noise_deviation(self) -> float | None:
        """The Gaussian noise's standard deviation, if it is given."""
        return self.noise if isinstance(self.noise, float) else None

    @property
    def implies_measurement(self) -> bool:
        """Whether any is given that only a measurement takes. A photograph may be in counts too."""
        of_counts = any(x is not None for x in (self.background, self.gain, self.read_noise))
        is_positive = self.prior == "positive" or self.iterations is not None
        return self.wants_stars or is_positive or (of_counts and not self.is_poisson)

    def voxel_or(self, stated: Voxel) -> Voxel:
        """The given size of a voxel, or else what the file states."""
        if (sizes := self.voxel_size) is None:
            return stated
        return sizes[0] if len(sizes) == 3 else None, sizes[-1]
