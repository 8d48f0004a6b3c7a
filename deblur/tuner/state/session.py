"""Any tile of an open file under any choices, by the code that ``deblur restore`` runs."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from threading import Lock
from typing import NamedTuple

from cachetools import LRUCache, cachedmethod

from deblur.batch.job import Job
from deblur.batch.local import one_by_one
from deblur.batch.pages import with_results
from deblur.diagnosis.diagnose import Diagnoser
from deblur.files.kernels import locate
from deblur.files.page import Samples
from deblur.formation.raster import window_of
from deblur.ground.errors import InputError
from deblur.ground.notices import Notice
from deblur.ground.options import Options, Rectangle
from deblur.ground.progress import Progress, unwatched
from deblur.restoration.pipeline import restorer_of
from deblur.restoration.result import Result
from deblur.tuner.state.choices import Choices
from deblur.tuner.state.diagnoses import Diagnoses, NoDiagnosisYetError, Request
from deblur.tuner.state.open_file import OpenFile
from deblur.tuner.state.strokes import mask_of

_TILE_BYTES = 400_000_000

Stamp = tuple[int, int] | None
"""A file's time and length, if there is such a file."""


@dataclass(frozen=True)
class Tile:
    """The address of its picture, and whether that is the result or a quick preview of it."""

    address: str
    is_final: bool
    warnings: Sequence[Notice] = ()


class _Planes(NamedTuple):
    shown: list[Samples]
    warnings: list[Notice]


class Session:
    """Its methods block, and may run on several threads at once.

    Attributes
    ----------
    path, name
        Where the file is, and what the user calls it; they differ if it is a copy.
    is_dropped
        Whether it came through the browser, which gives a `name` but no place.
    base
        The job that the choices' options go into.
    """

    def __init__(self, path: Path, base: Job, name: Path | None = None) -> None:
        self.path, self.name, self.base = path, name or path, base
        self.is_dropped = name is not None
        self._stamps = {each: stamp_of(each) for each in (path, locate(base.options.kernel)[0])}
        self.source = OpenFile(path, base)
        self._jobs, self._diagnoses = LRUCache[Hashable, Job](2), Diagnoses()
        self._tiles, self._lock = LRUCache[Hashable, _Planes](_TILE_BYTES, _bytes_of), Lock()

    @cachedmethod(lambda self: self._jobs, lock=lambda self: self._lock)
    def job(self, choices: Choices) -> Job:
        """With the painted mask in its options."""
        mask = mask_of(choices.strokes, self.source.size) if choices.strokes else None
        return self.base.with_options(replace(choices.options, mask=mask))

    def request(self, choices: Choices, page: int) -> Request:
        """Refuses choices that are wrong for this file."""
        _, image_set = self.job(choices).images_of(self.source.stack)
        pages, given = next(group for group in image_set.groups if page in group), image_set.given
        return Request(choices, tuple(pages), given.is_measurement, given.method.stops_early)

    def diagnoser(self, request: Request) -> Diagnoser:
        """One that makes no diagnosis twice."""
        return partial(self._diagnoses.exact, request)

    def findings(self, request: Request, progress: Progress) -> list[Result]:
        """The first stage alone, for each channel that stands alone."""
        diagnose, group = self.diagnoser(request), list(request.pages)
        source, image_set = self.job(request.choices).images_of(self.source.stack, diagnose)
        found = [
            restorer_of(image, diagnose(image, given, progress), given).described()
            for image, given in image_set.given_for(group)
        ]
        told = zip(found, source.remarks(group, found), source.warnings(group, found), strict=True)
        return [replace(each, remarks=line, warnings=warnings) for each, line, warnings in told]

    def final(self, request: Request, page: int, box: Rectangle, reduction: int) -> Tile:
        """As ``--crop`` gives it, shown so many times smaller."""
        job = self.job(request.choices)
        make = partial(self._restored, request, job, box, self.diagnoser(request))
        planes = self._planes((request, box, True), make)
        return Tile(self._address(planes, request, page, reduction), True, planes.warnings)

    def quick(self, request: Request, page: int, box: Rectangle, reduction: int) -> Tile | None:
        """The result if it is known, and else at quick effort; None if that needs a diagnosis."""
        with self._lock:
            planes = self._tiles.get((request, box, True))
        if planes:
            return Tile(self._address(planes, request, page, reduction), True, planes.warnings)
        job = self.job(request.choices).adjusted(effort="quick")
        make = partial(
            self._restored, request, job, box, partial(self._diagnoses.provisional, request)
        )
        try:
            planes = self._planes((request, box, False), make)
        except NoDiagnosisYetError:
            return None
        return Tile(self._address(planes, request, page, reduction), False)

    def require_kernel(self, path: Path) -> None:
        """Refuse a file that holds no kernel for this image."""
        self.request(Choices(Options(kernel=str(path))), 0)

    def require_unchanged(self, choices: Choices) -> None:
        """Diagnoses are of the image and the named kernel as they were at first."""
        for path in self._stamps.keys() & {self.path, locate(choices.options.kernel)[0]}:
            if stamp_of(path) != self._stamps[path]:
                raise InputError(f"the file {path} has changed since it was opened; open it again")

    @cachedmethod(lambda self: self._tiles, lambda self, key, make: key, lambda self: self._lock)
    def _planes(self, key: Hashable, make: Callable[[], _Planes]) -> _Planes:
        return make()

    def _restored(
        self, request: Request, job: Job, box: Rectangle, diagnoser: Diagnoser
    ) -> _Planes:
        source, image_set = job.images_of(self.source.stack, diagnoser)
        group = list(request.pages)
        before = list(source.cropped(group, box))
        results = image_set.restored(group, window_of(box), unwatched, one_by_one)
        shown = map(self.source.screen(group[0]).shown, with_results(before, results))
        return _Planes(list(shown), list(chain(*source.warnings(group, results))))

    def _address(self, planes: _Planes, request: Request, page: int, reduction: int) -> str:
        return self.source.screen(page).address(planes.shown[request.pages.index(page)], reduction)


def _bytes_of(planes: _Planes) -> int:
    """A deep volume's tile is kept even if it takes all the room."""
    return min(sum(each.nbytes for each in planes.shown), _TILE_BYTES)


def stamp_of(path: Path) -> Stamp:
    """It changes when the file does."""
    status = path.stat() if os.path.isfile(path) else None
    return status and (status.st_mtime_ns, status.st_size)
