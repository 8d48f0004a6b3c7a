"""The pages of a file, read when they are wanted, and where each lies in time, colour and depth."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

from deblur.files.page import Page
from deblur.formation.raster import Place
from deblur.ground.options import Voxel


@dataclass(frozen=True, eq=False)
class Stack:
    """`samples` counts those of all pages. `aspect` is a pixel's height over its width.

    `lengths` are those of the axes along which the pages lie, if the file states any.
    `kind` is "photograph" or "measurement", if its format is made for one of those.
    """

    load: Callable[[int], Page]
    places: Sequence[Place]
    samples: int
    voxel: Voxel = (None, None)
    close: Callable[[], object] = lambda: None
    aspect: float = 1.0
    lengths: Sequence[int] = ()
    kind: str | None = None

    @classmethod
    def of(cls, pages: Sequence[Page]) -> Self:
        """Pages that are at hand, as the planes of one volume."""
        samples = sum(page.pixels.size for page in pages)
        return cls(pages.__getitem__, places_along("Z", [len(pages)]), samples)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of an array that holds the pages."""
        return tuple(self.lengths or [len(self)] * (len(self) > 1))

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator[Page]:
        return map(self.load, range(len(self)))

    def mapped(self, change: Callable[[Page], Page]) -> Self:
        """With each page changed as it is read."""
        return replace(self, load=lambda index: change(self.load(index)))

    def filled_by(self, pages: Iterator[Page]) -> Self:
        """With these in place of its own, for a writer, which reads each once and in order."""
        return replace(self, load=lambda _: next(pages))

    def volumes(self) -> dict[Place, list[int]]:
        """The pages of each, by depth."""
        found: dict[Place, list[int]] = {}
        for index, place in enumerate(self.places):
            found.setdefault(place, []).append(index)
        return found


def places_along(axes: str, lengths: Sequence[int], series: int = 0) -> list[Place]:
    """For pages in row-major order. With no axis Z, the last of no known meaning is depth."""
    unnamed = [n for n, axis in enumerate(axes) if axis in "QI"]
    depth = axes.index("Z") if "Z" in axes else max(unnamed, default=None)
    return [
        Place(
            (series, *(i for n, i in enumerate(index) if n != depth and axes[n] != "C")),
            index[axes.index("C")] if "C" in axes else 0,
        )
        for index in product(*map(range, lengths))
    ]
