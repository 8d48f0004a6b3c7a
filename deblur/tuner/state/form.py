"""What the controls hold. It outlives a page, so that reloading loses nothing."""

import math
from dataclasses import field
from enum import StrEnum
from pathlib import Path
from typing import Any

from nicegui import binding

from deblur.errors import InputError
from deblur.kernels import is_spec
from deblur.optics import Optics
from deblur.options import STARS, Options, Rectangle
from deblur.tuner.state.choices import Choices
from deblur.tuner.state.strokes import Stroke


class Mode(StrEnum):
    """Where the kernel comes from."""

    AUTO = "Automatic"
    AREA = "From an area"
    LIGHT = "From a light"
    MOTION = "Motion"
    DEFOCUS = "Defocus"
    GIVEN = "Formula or file"


@binding.bindable_dataclass
class Form:
    """An empty field is None.

    Attributes
    ----------
    named_kernel
        The command's own ``--kernel``, which alone may be a path: the page reads no other file.
    uploaded_kernel, runner_up
        Temporary files that stand in for the formula, and for the estimate.
    values
        What the controls that each set one option hold, by the option's name.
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
    radius: float | None = 3
    formula: str = ""
    named_kernel: str = ""
    uploaded_kernel: Path | None = None
    runner_up: Path | None = None
    strength_stops: float = 0
    values: dict[str, Any] = field(default_factory=dict)
    strokes: tuple[Stroke, ...] = ()
    run: int = 0
    plane: float = 1
    output: str = ""
    overwrite: bool = False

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
        """Whether the image is asked for the kernel, and so may offer runners-up."""
        return self.mode in (Mode.AUTO, Mode.AREA, Mode.LIGHT)

    def choices(self) -> Choices:
        """Until an area, a light or a formula is given, the kernel is the automatic one."""
        given = self.uploaded_kernel if self.mode is Mode.GIVEN else None
        file = self.runner_up if self.is_estimating else given
        kernel = self._kernel() if file is None else str(file)
        values = {name: _entered(value) for name, value in self.values.items()}
        values |= {"kernel": kernel, "strength": self.strength, "region": self.area}
        if kernel != "auto":
            values |= {"region": None, "force": None}
        options = Options(**{name: value for name, value in values.items() if value is not None})
        return Choices(options, self.strokes, is_kernel_temporary=file is not None)

    def _kernel(self) -> str:
        if self.light:
            return "light:x={},y={},size={}".format(*self.light)
        if self.mode is Mode.MOTION:
            return f"motion:length={_given('length', self.length):g},angle={self.angle or 0:g}"
        if self.mode is Mode.DEFOCUS:
            return f"disk:radius={_given('radius', self.radius):g}"
        if self.mode is not Mode.GIVEN or not (formula := self.formula.strip()):
            return "auto"
        if self.formula == self.named_kernel:
            return self.named_kernel
        if not (formula == STARS or is_spec(formula) or Optics.parse(formula)):
            raise InputError("write a formula such as gaussian:sigma=2, or load the kernel's file")
        return formula


def _entered(value: Any) -> Any:
    """None for an empty field, or a menu's automatic choice."""
    return None if isinstance(value, str) and value.strip() in ("", "auto") else value


def _given(name: str, value: float | None) -> float:
    if value is None:
        raise InputError(f"give the {name} of the blur, in pixels")
    return value
