"""Restore one file, here or on a worker."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from deblur.batch.ledger import digest, source_digest
from deblur.batch.local import side_by_side
from deblur.batch.pages import FileSource, with_results
from deblur.batch.plan import Task
from deblur.diagnosis.diagnose import Diagnoser, diagnose
from deblur.diagnosis.findings import Verdict
from deblur.diagnosis.given import Given
from deblur.diagnosis.recognition import kind_stated
from deblur.files import images
from deblur.files.disk import Outputs, Watch, prepare_folder
from deblur.files.given import loaded
from deblur.files.kernels import write_kernel
from deblur.files.page import Page
from deblur.files.stack import Stack
from deblur.files.video.recognition import require_extra
from deblur.formation.raster import window_of
from deblur.ground.errors import OUT_OF_MEMORY, InputError, is_out_of_memory
from deblur.ground.limits import MAX_KERNEL_SIDE, MAX_MEGAPIXELS
from deblur.ground.notices import Kind, Message, Notice, summarised
from deblur.ground.options import Options, Rectangle
from deblur.ground.process import HEAP
from deblur.ground.progress import Progress, part_of, unwatched
from deblur.restoration.image_set import ImageSet, PageGroup
from deblur.restoration.result import Result
from deblur.restoration.subproblem import Workers

if TYPE_CHECKING:
    from deblur.batch.clip import Crew

_LARGE_IMAGE = 2_000_000  # Samples. From here on, tiles leave enough in the heap to free.
_ONE_KERNEL = "each page gets its own kernel; use --save-kernel on a single page or volume"


@dataclass(frozen=True)
class Report:
    """What became of a task, and the digests of its files. Success has no `error`."""

    task: Task
    remarks: list[list[Message]] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    seconds: float = 0.0
    error: Message = ""
    digest: str = ""
    source_digest: str = ""
    is_unchanged: bool = False
    is_sharp: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """All that the files of one command share: the options, and how files are read and written.

    `sidecars` are more files and their contents, to be written with the result or not at all.
    `digest` is that of the options, by which a clip's stored frames are known.
    """

    given: Given = field(default_factory=lambda: Given(Options()))
    crop: Rectangle | None = None
    hdu: str | None = None
    save_kernel: Path | None = None
    max_megapixels: float = MAX_MEGAPIXELS
    max_kernel_size: int = MAX_KERNEL_SIDE
    overwrite: bool = False
    no_location: bool = False
    sidecars: Mapping[Path, bytes] = field(default_factory=dict)
    digest: str = ""

    @property
    def options(self) -> Options:
        """As the user gave them."""
        return self.given.options

    def with_options(self, options: Options) -> Self:
        """Their files are read."""
        return replace(self, given=loaded(options, self.max_kernel_size, self.max_megapixels))

    def adjusted(self, **changes: Any) -> Self:
        """With other values of options that name no file, so that none is read again."""
        return replace(self, given=replace(self.given, options=replace(self.options, **changes)))

    def images_of(
        self, stack: Stack, diagnoser: Diagnoser = diagnose
    ) -> tuple[FileSource, ImageSet]:
        """A file's pages, and the images that they make."""
        source = FileSource.of(stack, self.given)
        source.require_larger(self.given)
        return source, ImageSet(source, self.given, diagnoser)

    def gives_floats(self, path: Path) -> bool:
        """Whether this file's result needs a format that can hold them."""
        given = replace(self.given, is_measurement=kind_stated(self.given, None) == "measurement")
        with suppress(InputError, OSError):  # Its own task will say what is wrong.
            if images.may_be_measurement(path):
                with images.opened(path, self.max_megapixels) as stack:
                    given = self.images_of(stack)[1].given
        return given.result_type != "same"

    def run(
        self,
        task: Task,
        progress: Progress = unwatched,
        workers: Workers = side_by_side,
        diagnoser: Diagnoser = diagnose,
        crew: "Crew | None" = None,
    ) -> Report:
        """Carry out a task. A failure is reported, not raised, so that other files go on."""
        try:
            if images.is_video(task.source):
                return self._restore_clip(task, progress, crew)
            return self._restore(task, progress, workers, diagnoser)
        except InputError as error:
            return Report(task, error=error.message)
        except Exception as error:
            cause = f"unexpected {type(error).__name__}: {error}"
            return Report(task, error=OUT_OF_MEMORY if is_out_of_memory(error) else cause)

    def _restore_clip(self, task: Task, progress: Progress, crew: "Crew | None") -> Report:
        if self.crop or self.save_kernel or task.preview or self.hdu:
            raise InputError("--crop, --preview, --save-kernel and --hdu are not for a video")
        require_extra()
        from deblur.batch.clip import ClipTask
        from deblur.files.video.clip import Clip

        began, watch, before = time.perf_counter(), Watch([task.source]), digest(task.source)
        clip = Clip.of(task.source.absolute(), self.max_megapixels)
        work = ClipTask.of(task, clip, self.given, before + self.digest, self.no_location)
        with Outputs(overwrite=self.overwrite) as outputs, watch:
            try:
                resumed, changed = work.restore(progress, crew), work.count_changed()
                with outputs.file(task.target) as file:
                    losses = work.write(file, changed > 0, progress)
            except InputError:
                work.clear_if_empty()
                raise
        work.clear()
        remarks: list[Message] = [f"{changed} of {len(clip)} frames sharpened"]
        remarks += [f"{resumed} were kept from an interrupted run"] * bool(resumed)
        warnings = [Notice(Kind.LOST_IN_WRITING, loss=each) for each in losses]
        seconds = time.perf_counter() - began
        return Report(
            task, [remarks], warnings, seconds, "", digest(task.target), before, not changed
        )

    def _restore(
        self, task: Task, progress: Progress, workers: Workers, diagnoser: Diagnoser
    ) -> Report:
        began, kind = time.perf_counter(), images.format_for(task.target)
        with (
            Outputs(overwrite=self.overwrite) as outputs,
            Watch([task.source, *images.companions(task.source)]),
            images.opened(task.source, self.max_megapixels, self.hdu) as stack,
        ):
            before = source_digest(task.source)
            source, image_set = self.images_of(stack, diagnoser)
            page = next(source.cropped([0], self.crop))
            kind.require_room(page, len(stack))
            is_own = self.options.is_blind or self.options.wants_stars
            if self.save_kernel is not None and is_own and len(image_set.groups) > 1:
                raise InputError(_ONE_KERNEL)
            prepare_folder(task.target.parent)
            remarks = [[each] for each in page.hints.get("remarks", ())]
            report = Report(task, remarks, [*image_set.warnings], source_digest=before)
            groups = self._restored(source, image_set, report, progress, workers)
            first, results, pages = next(groups)
            losses = [*page.hints.get("warnings", ())]
            losses += self._write_extras(
                outputs, task, source.cropped(first, self.crop), pages, results
            )
            is_same = (
                len(stack) == 1 and self.crop is None and pages[0].pixels.dtype == page.pixels.dtype
            )
            is_unchanged = is_same and not any(each.diagnosis.is_blurred for each in results)
            is_sharp = is_unchanged and all(x.diagnosis.verdict is Verdict.SHARP for x in results)
            in_order = _in_order(chain([(first, results, pages)], groups))
            del results, pages
            # The image goes last, so that it stands for a finished task.
            with outputs.file(task.target) as file:
                if is_unchanged and not self.no_location and images.is_in(kind, task.source):
                    file.write(task.source.read_bytes())  # Encoding a JPEG again would harm it.
                else:
                    losses += images.encode(file, kind, stack.filled_by(in_order), self.no_location)
        warnings = report.warnings + [Notice(Kind.LOST_IN_WRITING, loss=each) for each in losses]
        return replace(
            report,
            warnings=summarised(warnings),
            seconds=time.perf_counter() - began,
            digest=digest(task.target),
            is_unchanged=is_unchanged,
            is_sharp=is_sharp,
        )

    def _restored(
        self,
        source: FileSource,
        image_set: ImageSet,
        report: Report,
        progress: Progress,
        workers: Workers,
    ) -> Iterator[tuple[PageGroup, list[Result], list[Page]]]:
        """One group at a time, so that a long file is never held whole. The `report` grows."""
        window, share = self.crop and window_of(self.crop), 1 / len(image_set.groups)
        for done, group in enumerate(image_set.groups):
            next(source.cropped(group, self.crop))  # Refuses a crop that reaches outside.
            results = image_set.restored(
                group, window, part_of(progress, done * share, share), workers
            )
            report.remarks.extend(source.remarks(group, results))
            report.warnings.extend(chain(*source.warnings(group, results)))
            if math.prod(results[0].image.samples.shape) * len(results) > _LARGE_IMAGE:
                HEAP.trim()  # Or the encoder's copies come on top of it.
            yield group, results, with_results(source.cropped(group, self.crop), results)

    def _write_extras(
        self,
        outputs: Outputs,
        task: Task,
        before: Iterator[Page],
        after: list[Page],
        results: list[Result],
    ) -> list[str]:
        """The sidecars, kernel and preview that are asked for; returns what their formats lose."""
        found, losses = results[0].diagnosis, []
        for path, content in self.sidecars.items():
            with outputs.file(path) as file:
                file.write(content)
        if self.save_kernel is not None:
            with outputs.file(self.save_kernel) as file:
                blur = found.kernel, found.varying, found.is_doubted
                losses = write_kernel(file, self.save_kernel, *blur, results[0].image.voxel)
        if task.preview is not None:
            # matplotlib takes a third of a second to import, which most runs can spare.
            from deblur.batch.preview import write_preview

            with outputs.file(task.preview) as file:
                write_preview(file, list(before), after, results[0])
        return losses


def _in_order(groups: Iterator[tuple[PageGroup, list[Result], list[Page]]]) -> Iterator[Page]:
    """The pages of a hyperstack's volumes lie among one another."""
    waiting, due = dict[int, Page](), 0
    for group, _, pages in groups:
        waiting |= zip(group, pages, strict=True)
        while due in waiting:
            yield waiting.pop(due)
            due += 1
