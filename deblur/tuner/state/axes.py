"""A file's pages by series, time, channel and plane."""

import math
from collections import Counter
from collections.abc import Sequence

from deblur.formation.raster import Place


class Axes:
    """`lengths` names those along which there is more than one page."""

    def __init__(self, places: Sequence[Place]) -> None:
        count = max(len(place.moment) for place in places) - 1
        # A file does not say which of several further axes is time.
        further = ["Time"] if count == 1 else [f"Axis {n + 1}" for n in range(count)]
        self._names = ["Series", *further, "Channel", "Plane"]
        self._indices, depths = list[tuple[int, ...]](), Counter[Place]()
        for place in places:
            missing = [0] * (count + 1 - len(place.moment))
            self._indices.append((*place.moment, *missing, place.channel, depths[place]))
            depths[place] += 1
        lengths = (max(axis) + 1 for axis in zip(*self._indices, strict=True))
        self.lengths = {name: n for name, n in zip(self._names, lengths, strict=True) if n > 1}
        self.first_shown = self.moved(0, "Plane", (depths[places[0]] - 1) // 2)

    def index(self, page: int, axis: str) -> int:
        """Where that page lies along the axis."""
        return self._indices[page][self._names.index(axis)]

    def moved(self, page: int, axis: str, index: int) -> int:
        """The nearest page at that index; series need not be of one shape."""
        along, start = self._names.index(axis), self._indices[page]

        def distance(other: int) -> tuple[int, float]:
            indices = self._indices[other]
            return abs(indices[along] - index), math.dist(indices, start)

        return min(range(len(self._indices)), key=distance)
