"""Merge the frames that files hold into one file."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import torch

from deblur.batch.burst_files import BurstFiles, StoredFrame
from deblur.batch.local import side_by_side
from deblur.batch.pages import FileSource, with_images
from deblur.batch.plan import Task
from deblur.burst.flow import inverse_search, lucas_kanade
from deblur.burst.merging import Merged, merge_images, require_count
from deblur.diagnosis.given import Given
from deblur.diagnosis.recognition import with_kind
from deblur.files import images
from deblur.files.disk import Outputs, Watch, identity, prepare_folder
from deblur.files.page import Page
from deblur.files.stack import Stack
from deblur.files.video.recognition import require_extra
from deblur.formation.raster import window_of
from deblur.ground.errors import InputError
from deblur.ground.notices import Kind, Message, Notice
from deblur.ground.options import Rectangle
from deblur.ground.progress import Progress


@dataclass(frozen=True, kw_only=True, eq=False)
class Merging:
    """The options of the command. `frames` and `reference` are as they were typed."""

    given: Given
    frames: str | None
    reference: str | None
    crop: Rectangle | None
    overwrite: bool
    no_location: bool
    max_megapixels: float

    def run(self, burst: BurstFiles, task: Task, progress: Progress) -> Merged:
        """Write the task's outputs, all or none."""
        with Outputs(overwrite=self.overwrite) as outputs, Watch(burst.inputs):
            if (offset := burst.clip_offset) is not None:
                frames, index, remarks = self._of_clip(burst.files[0], offset)
            elif self.frames is not None:
                raise InputError("--frames is for one clip; drop it, and name the frames to merge")
            else:
                frames, remarks = burst.read(self.given, self.max_megapixels), []
                index = _index_of(self.reference or "1", frames, range(1, len(frames) + 1))
            home, kind = frames[index], images.format_for(task.target)
            page = home.page if self.crop is None else home.page.cropped(*self.crop)
            kind.require_room(page, 1)
            prepare_folder(task.target.parent)
            names = [each.name for each in frames]
            merged = merge_images(
                [each.image for each in frames],
                names,
                index,
                with_kind(self.given, home.image, home.stack.kind),
                self.crop and window_of(self.crop),
                lucas_kanade if offset is None else inverse_search,
                progress,
                side_by_side,
            )
            (result,) = with_images([page], [merged.raster])
            if task.preview is not None:
                with outputs.file(task.preview) as file:
                    _write_preview(file, page, names, merged)
            with outputs.file(task.target) as file:
                losses = images.encode(file, kind, home.alone(result), self.no_location)
        losses = [*page.hints.get("warnings", ()), *losses]
        lost = [Notice(Kind.LOST_IN_WRITING, loss=each) for each in losses]
        remarks = [*remarks, *page.hints.get("remarks", ()), *merged.remarks]
        return replace(merged, remarks=remarks, warnings=merged.warnings + lost)

    def _of_clip(self, path: Path, offset: int) -> tuple[list[StoredFrame], int, list[Message]]:
        """Its frames, the reference's index among them, and which they are."""
        require_extra()
        from deblur.batch.stills import best_stretch
        from deblur.files.video.clip import Clip

        clip, details = Clip.of(path, self.max_megapixels, offset), dict[str, Any]()
        numbers, best = best_stretch(clip, _frame_range(self.frames, len(clip)))
        require_count(len(numbers))
        if offset:  # A motion photo's picture says when and where.
            (still,) = images.read_pages(path, self.max_megapixels)[:1]
            details = {"exif": still.exif, "is_turned": True}
        frames = []
        for number, picture in zip(numbers, clip.pictures(numbers), strict=True):
            page = replace(picture.page(), **details)
            stack = replace(Stack.of([page]), kind="photograph")
            image = FileSource.of(stack, self.given).read([0])[1]
            frames.append(StoredFrame(path, f"frame {number}", page, image, stack, page))
        words = f"frames {numbers[0]}:{numbers[-1]} of 0:{len(clip) - 1}"
        words += ", its best stretch" * (self.frames is None)
        return frames, _index_of(self.reference or str(best), frames, numbers), [words]


def _frame_range(text: str | None, count: int) -> range | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"([0-9]{1,9}):([0-9]{1,9})", text)):
        raise InputError(f"cannot read --frames {text}; give FIRST:LAST, as in 30:45")
    if len(numbers := range(count)[int(found[1]) : int(found[2]) + 1]) < 2:
        raise InputError(f"--frames {text} must hold at least two of the clip's 0:{count - 1}")
    require_count(len(numbers))
    return numbers


def _index_of(reference: str, frames: list[StoredFrame], numbers: range) -> int:
    """The frame that a number, a name or a path stands for."""
    if reference in map(str, numbers):
        return numbers.index(int(reference))
    for n, frame in enumerate(frames):
        if reference == frame.name or identity(Path(reference)) == identity(frame.path):
            return n
    raise InputError(
        f"--reference must name one of the frames, or be {numbers[0]} to {numbers[-1]}, not "
        f"{reference}"
    )


def _write_preview(file: BinaryIO, page: Page, names: list[str], merged: Merged) -> None:
    # matplotlib takes a third of a second to import, which most runs can spare.
    from deblur.plots.sheets import burst_sheet
    from deblur.plots.style import write_figure

    assert merged.best is not None
    pages = (with_images([page], [each])[0] for each in (merged.best(), merged.raster))
    old, new = (torch.nan_to_num(images.to_tensor(each), 0, 0, 0) for each in pages)
    frames = list(zip(names, merged.kernels, merged.weights, strict=True))
    write_figure(burst_sheet(old, new, frames, page.pixels.itemsize > 1), file, "png")
