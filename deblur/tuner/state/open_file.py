"""A file that stays open, and whose pages several threads read."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from threading import Lock

from deblur.batch.job import Job
from deblur.files import images
from deblur.files.page import Page
from deblur.ground.options import Rectangle
from deblur.tuner.state.screen import Screen

_SURVEYED_PLANES, _OVERVIEW_SIDE = 5, 768


class OpenFile:
    """`size` is the width and height of its first page."""

    def __init__(self, path: Path, job: Job) -> None:
        self._lock, self._screens = Lock(), dict[int, Screen]()
        with ExitStack() as closing:
            self._file = closing.enter_context(images.opened(path, job.max_megapixels, job.hdu))
            volumes = list(self._file.volumes().values())
            depth = max(map(len, volumes))
            self._screened = {page: volume for volume in volumes for page in volume}
            self._load = lru_cache(depth + 2)(self._file.load)
            self.stack = replace(self._file, load=self.page)
            self.size = self.page(0).size
            self._closing = closing.pop_all()

    def close(self) -> None:
        """Once no thread is reading."""
        with self._lock:
            self._closing.close()

    def page(self, index: int) -> Page:
        """Decoded once for as long as it is in use."""
        with self._lock:
            return self._load(index)

    def screen(self, index: int) -> Screen:
        """One for all the planes of a volume, so that a dim plane looks dim."""
        volume = self._screened[index]
        if volume[0] not in self._screens:
            surveyed = volume[:: math.ceil(len(volume) / _SURVEYED_PLANES)]
            chosen = sorted({*surveyed, volume[len(volume) // 2]})
            self._screens[volume[0]] = Screen.suiting(list(map(self.page, chosen)))
        return self._screens[volume[0]]

    def overview(self, index: int) -> tuple[tuple[int, int], str]:
        """A page's width and height, and the address of a small copy."""
        page, screen = self.page(index), self.screen(index)
        step = math.ceil(max(page.size) / _OVERVIEW_SIDE)
        small = replace(page, pixels=page.pixels[::step, ::step])
        return page.size, screen.address(screen.shown(small))

    def tile(self, index: int, box: Rectangle, reduction: int) -> str:
        """The address of a part of a page, as it is."""
        screen = self.screen(index)
        return screen.address(screen.shown(self.page(index).cropped(*box)), reduction)
