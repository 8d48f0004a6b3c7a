"""Find the files of a burst, and read their frames."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from deblur.batch.finding import find, require_image
from deblur.batch.ledger import Entry, Ledger, digest
from deblur.batch.pages import FileSource
from deblur.batch.plan import Planner
from deblur.burst.merging import require_count
from deblur.diagnosis.given import Given
from deblur.files import images
from deblur.files.disk import is_within
from deblur.files.formats.motion_photo import clip_in
from deblur.files.page import Page
from deblur.files.stack import Stack
from deblur.formation.raster import Raster
from deblur.ground.errors import InputError
from deblur.ground.limits import MOST_FRAMES

_MERGED = hashlib.sha256(b"merge").hexdigest()  # What the ledger has for the options of a merge.


@dataclass(frozen=True, eq=False)
class StoredFrame:
    """A page of a file's `stack`, whose `first` page describes them all; and its `name`."""

    path: Path
    name: str
    page: Page
    image: Raster
    stack: Stack
    first: Page

    def alone(self, page: Page) -> Stack:
        """A file of just that page, at the scale of this one's."""
        own = {native.label for native in page.natives}
        shared = (native for native in self.first.natives if native.label not in own)
        single = Stack.of([replace(page, clip=None, natives=(*page.natives, *shared))])
        return replace(single, voxel=(None, self.stack.voxel[1]), aspect=self.stack.aspect)


@dataclass(frozen=True)
class BurstFiles:
    """Files in the order given, a folder's by name; and why others in a folder were `passed`."""

    given: list[Path]
    files: list[Path]
    passed: dict[Path, str]

    @classmethod
    def found(cls, given: list[Path]) -> Self:
        """A file in a folder is a frame, unless a merge or a restoration wrote it."""
        files, passed, ledger = list[Path](), dict[Path, str](), Ledger()
        for each in given:
            require_image(each)
            found = find([each], None)
            for path, error in found.failed.items():
                raise InputError(f"{path}: {error}")
            Planner(output=None, ledger=ledger).drop_results(found)
            passed |= found.passed
            for source in found.sources.values():
                entry = None if source.is_named else ledger.entry(source.path)
                if entry is not None and entry.options == _MERGED:
                    passed[source.path] = "an earlier merge wrote it"
                else:
                    files.append(source.path)
        return cls(given, files, passed)

    def record(self, outputs: list[Path]) -> None:
        """Note in the ledger those that lie among the frames, where they could pass for more."""
        for path in outputs:
            if is_within(path, self.given):
                Ledger().record(path, Entry(digest(path), "", _MERGED))

    @property
    def inputs(self) -> list[Path]:
        """Every file that will be read."""
        return [path for each in self.files for path in (each, *images.companions(each))]

    def read(self, given: Given, max_megapixels: float) -> list[StoredFrame]:
        """Every page of every file. Too many are refused before they are decoded."""
        if len(self.files) > MOST_FRAMES:
            require_count(len(self.files))
        frames = list[StoredFrame]()
        for done, path in enumerate(self.files, 1):
            with images.opened(path, max_megapixels) as stack:
                require_count(len(frames) + len(stack) + len(self.files) - done)
                channels = len({place.channel for place in stack.places})
                if channels > 1 and (len(stack) > channels or len(self.files) > 1):
                    raise InputError(
                        f"{path} has {channels} channels, which would be mixed as frames; split "
                        "them, and merge each"
                    )
                source, first = FileSource.of(stack, given), len(frames)
                for n in range(len(stack)):
                    name = path.name + f", page {n + 1}" * (len(stack) > 1)
                    page, image = source.stack.load(n), source.read([n])[1]
                    head = frames[first].page if n else page
                    frames.append(StoredFrame(path, name, page, image, stack, head))
        require_count(len(frames))
        return frames

    @property
    def clip_offset(self) -> int | None:
        """Where its clip starts, if it is one video or one motion photo."""
        if len(self.files) != 1 or not self.files[0].is_file():
            return None
        if (kind := images.recognise(self.files[0])) == images.VIDEO:
            return 0
        is_photo = kind is not None and kind.name in ("JPEG", "HEIC", "AVIF")
        clip = clip_in(self.files[0].read_bytes()) if is_photo else None
        return clip.start if clip else None
