"""Merge the frames that files hold into one file."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, Self

import torch

from deblur.batch.finding import find, require_image
from deblur.batch.ledger import Entry, Ledger, digest
from deblur.batch.pages import FileSource, with_images
from deblur.batch.plan import Task
from deblur.burst.merging import Merged, merge_images, require_count
from deblur.diagnosis.given import Given
from deblur.files import images
from deblur.files.disk import Outputs, identity, is_within
from deblur.files.page import Page
from deblur.files.stack import Stack
from deblur.formation.raster import Raster
from deblur.ground.errors import InputError
from deblur.ground.limits import MOST_FRAMES
from deblur.ground.notices import Kind, Notice
from deblur.ground.progress import Progress
from deblur.restoration.subproblem import Workers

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
        single = Stack.of([replace(page, natives=(*page.natives, *shared))])
        return replace(single, voxel=(None, self.stack.voxel[1]), aspect=self.stack.aspect)


@dataclass(frozen=True)
class Burst:
    """Files in the order given, a folder's by name; and why others in a folder were `passed`."""

    given: list[Path]
    files: list[Path]
    passed: dict[Path, str]

    @classmethod
    def found(cls, given: list[Path]) -> Self:
        """A file in a folder is a frame, unless the ledger has it as the result of a merge."""
        files, passed, ledger = list[Path](), dict[Path, str](), Ledger()
        for each in given:
            require_image(each)
            found = find([each], None)
            for path, error in found.failed.items():
                raise InputError(f"{path}: {error}")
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

    @staticmethod
    def index_of(reference: str | None, frames: list[StoredFrame]) -> int:
        """The frame that a path, a name or a number from 1 stands for; by default the first."""
        if reference is None:
            return 0
        for n, frame in enumerate(frames):
            if reference == frame.name or identity(Path(reference)) == identity(frame.path):
                return n
        if reference in map(str, range(1, len(frames) + 1)):
            return int(reference) - 1
        raise InputError(
            f"--reference must name one of the frames, or be 1 to {len(frames)}, not {reference}"
        )


def merge_files(
    frames: list[StoredFrame],
    reference: int,
    given: Given,
    task: Task,
    *,
    overwrite: bool,
    no_location: bool,
    progress: Progress,
    workers: Workers,
) -> Merged:
    """Write the task's outputs, all or none."""
    kind, page = images.format_for(task.target), frames[reference].page
    kind.require_room(page, 1)
    names, pictures = [each.name for each in frames], [each.image for each in frames]
    merged = merge_images(pictures, names, reference, given, progress, workers)
    pages = with_images([page], [merged.raster])
    with Outputs(overwrite=overwrite) as outputs:
        if task.preview is not None:
            with outputs.file(task.preview) as file:
                _write_preview(file, page, pages[0], names, merged)
        with outputs.file(task.target) as file:
            losses = images.encode(file, kind, frames[reference].alone(pages[0]), no_location)
    losses = [*page.hints.get("warnings", ()), *losses]
    lost = [Notice(Kind.LOST_IN_WRITING, loss=each) for each in losses]
    return replace(merged, warnings=merged.warnings + lost)


def _write_preview(
    file: BinaryIO, before: Page, after: Page, names: list[str], merged: Merged
) -> None:
    # matplotlib takes a third of a second to import, which most runs can spare.
    from deblur.plots.sheets import burst_sheet
    from deblur.plots.style import write_figure

    old, new = (torch.nan_to_num(images.to_tensor(page), 0, 0, 0) for page in (before, after))
    frames = list(zip(names, merged.kernels, merged.weights, strict=True))
    write_figure(burst_sheet(old, new, frames, before.pixels.itemsize > 1), file, "png")
