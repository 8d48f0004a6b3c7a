"""What a tool's stroke on the picture does to the settings, and the marks that show them."""

import cmath
import math
from dataclasses import dataclass

from deblur.ground.options import Rectangle
from deblur.tuner.state.settings import Mode, Settings
from deblur.tuner.state.strokes import Point, Stroke, leaves_paint

_SHORTEST_DRAG = 2  # In the image's pixels; less is no blur, and too small a square for a light.


@dataclass(frozen=True)
class Gesture:
    """`points` may lie outside the picture, which has that `size`. A click has only one."""

    tool: str
    points: tuple[Point, ...]
    radius: float
    size: tuple[int, int]

    def applied_to(self, settings: Settings) -> Settings:
        """The same settings, if it missed the picture or means nothing."""
        if self.tool in ("paint", "erase"):
            return self._painted(settings)
        start, end = complex(*self.points[0]), complex(*self.points[-1])
        if self.tool == "area":
            start, end = self._nearest_inside(start), self._nearest_inside(end)
        drag = end - start
        reach, breadth = sorted((abs(drag.real), abs(drag.imag)), reverse=True)
        if self.tool == "light" and self._is_inside(start):
            size = 2 * round(reach) + 1 if reach >= _SHORTEST_DRAG else settings.size
            x, y = int(start.real), int(start.imag)
            return settings.edited(mode=Mode.LIGHT, x=x, y=y, size=size or Settings.size)
        if self.tool == "area" and breadth >= _SHORTEST_DRAG:
            return settings.edited(
                mode=Mode.AREA,
                left=int(min(start.real, end.real)),
                top=int(min(start.imag, end.imag)),
                width=int(abs(drag.real)),
                height=int(abs(drag.imag)),
            )
        middle = start + drag / 2
        if self.tool == "line" and abs(drag) >= _SHORTEST_DRAG and self._is_inside(middle):
            # The screen's y runs down, and a kernel's angle counts anticlockwise.
            angle = round(math.degrees(cmath.phase(drag.conjugate()))) % 180
            return settings.edited(
                mode=Mode.MOTION, length=round(abs(drag), 1), angle=angle, line_middle=middle
            )
        return settings

    def _painted(self, settings: Settings) -> Settings:
        if not leaves_paint([Stroke(self.points, self.radius)], self.size):
            return settings
        strokes = (*settings.strokes, Stroke(self.points, self.radius, self.tool == "erase"))
        return settings.edited(strokes=strokes if leaves_paint(strokes, self.size) else ())

    def _is_inside(self, point: complex) -> bool:
        return 0 <= point.real < self.size[0] and 0 <= point.imag < self.size[1]

    def _nearest_inside(self, point: complex) -> complex:
        width, height = self.size
        return complex(min(max(point.real, 0), width), min(max(point.imag, 0), height))


def marked_box(settings: Settings) -> Rectangle | None:
    """The area, or the light's square."""
    if settings.light is None:
        return settings.area
    x, y, size = settings.light
    return x - size // 2, y - size // 2, size, size


def marked_line(settings: Settings) -> list[Point] | None:
    """The ends of the line that was drawn, at the length and angle that it now has."""
    middle, length, angle = settings.line_middle, settings.length, settings.angle
    if settings.mode is not Mode.MOTION or middle is None or length is None or angle is None:
        return None
    half = cmath.rect(length / 2, -math.radians(angle))
    return [(end.real, end.imag) for end in (middle - half, middle + half)]
