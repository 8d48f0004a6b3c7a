"""All that the user has set, drawn and painted, as one value that undo can bring back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Any, Self

from deblur.feasibility.kernels import is_spec
from deblur.formation.optics import Optics
from deblur.ground.errors import InputError
from deblur.ground.options import STARS, Options, Rectangle
from deblur.tuner.state.candidates import Pick
from deblur.tuner.state.choices import Choices
from deblur.tuner.state.strokes import Stroke

_BESIDES_THE_BLUR = {"strength_stops", "options", "strokes"}


class Mode(StrEnum):
    """Where the kernel comes from."""

    AUTO = "Automatic"
    AREA = "From an area"
    LIGHT = "From a light"
    MOTION = "Motion"
    DEFOCUS = "Defocus"
    GIVEN = "Formula or file"


class IncompleteError(InputError):
    """The user has yet to give something. The message asks for it."""


@dataclass(frozen=True)
class Settings:
    """An empty field is None.

    Attributes
    ----------
    line_middle
        Where the motion's line was drawn, as x + iy.
    named_kernel
        The command's own ``--kernel``, which alone may be a path: the page reads no other file.
    loaded_kernel, pick
        Temporary files that stand in for the formula, and for the estimate.
    options
        Those that have a control of their own, and are not at their defaults.
    """

    mode: Mode = Mode.AUTO
    left: float | None = None
    top: float | None = None
    width: float | None = None
    height: float | None = None
    x: float | None = None
    y: float | None = None
    size: float | None = 61
    length: float | None = 9
    angle: float | None = 0
    line_middle: complex | None = None
    radius: float | None = 3
    formula: str = ""
    named_kernel: str = ""
    loaded_kernel: Path | None = None
    pick: Pick | None = None
    strength_stops: float = 0
    options: Mapping[str, Any] = field(default_factory=dict)
    strokes: tuple[Stroke, ...] = ()

    @classmethod
    def starting_from(cls, options: Options) -> Self:
        """The command's kernel and device."""
        first = cls(options={"device": options.device})
        if options.is_blind:
            return first
        return replace(first, mode=Mode.GIVEN, formula=options.kernel, named_kernel=options.kernel)

    def edited(self, **changes: Any) -> Self:
        """Another blur ends a pick, and a formula replaces a loaded kernel."""
        implied: dict[str, Any] = {"pick": None} if changes.keys() - _BESIDES_THE_BLUR else {}
        implied |= {"loaded_kernel": None} if changes.get("formula") else {}
        return replace(self, **implied | changes)

    def with_option(self, name: str, value: Any) -> Self:
        """None stands for its default."""
        others = {other: each for other, each in self.options.items() if other != name}
        return replace(self, options=others if value is None else others | {name: value})

    @property
    def strength(self) -> float:
        """The slider counts doublings."""
        return round(math.exp2(self.strength_stops), 2)

    @property
    def area(self) -> Rectangle | None:
        """If that is the mode, and it has been drawn."""
        values = (self.left, self.top, self.width, self.height)
        whole = [round(each) for each in values if each is not None]
        is_set = self.mode is Mode.AREA and len(whole) == len(values)
        return (whole[0], whole[1], whole[2], whole[3]) if is_set else None

    @property
    def light(self) -> tuple[int, int, int] | None:
        """Likewise: its x, y and size."""
        if self.mode is not Mode.LIGHT or self.x is None or self.y is None or self.size is None:
            return None
        return round(self.x), round(self.y), round(self.size)

    @property
    def is_estimating(self) -> bool:
        """Whether the image is asked for the kernel, which paint may therefore change."""
        return self.mode in (Mode.AUTO, Mode.AREA, Mode.LIGHT)

    def choices(self) -> Choices:
        """Raises `IncompleteError` until the mode has all that it needs."""
        loaded = self.loaded_kernel if self.mode is Mode.GIVEN else None
        file = self.pick.path if self.pick else loaded
        kernel = self._kernel() if file is None else str(file)
        values = {name: x for name, x in self.options.items() if str(x).strip() not in ("", "auto")}
        values |= {"kernel": kernel, "strength": self.strength, "region": self.area}
        if kernel != "auto":
            values |= {"region": None, "force": False}
        return Choices(Options(**values), self.strokes, is_kernel_temporary=file is not None)

    def _kernel(self) -> str:
        match self.mode:
            case Mode.AREA if self.area is None:
                raise IncompleteError("drag a box with the Area tool, or fill in its four numbers")
            case Mode.AUTO | Mode.AREA:
                return "auto"
            case Mode.LIGHT:
                if self.light is None:
                    raise IncompleteError(
                        "click a streak or a star with the Light tool, or fill in X, Y and Size"
                    )
                return "light:x={},y={},size={}".format(*self.light)
            case Mode.MOTION:
                if self.length is None or self.angle is None:
                    raise IncompleteError("drag with the Line tool, or fill in Length and Angle")
                return f"motion:length={self.length:g},angle={self.angle:g}"
            case Mode.DEFOCUS:
                if self.radius is None:
                    raise IncompleteError("give the radius of the blur, in pixels")
                return f"disk:radius={self.radius:g}"
            case Mode.GIVEN:
                return self._formula()

    def _formula(self) -> str:
        formula, advice = self.formula.strip(), "write a formula such as gaussian:sigma=2"
        if not formula:
            raise IncompleteError(f"{advice}, or load the kernel's file")
        if self.formula == self.named_kernel:
            return self.named_kernel
        if not (formula == STARS or is_spec(formula) or Optics.parse(formula)):
            raise InputError(f"{advice}; a kernel's file must be loaded, not named")
        return formula
