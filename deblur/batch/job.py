"""Restore one file, here or on a worker."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from deblur.batch.ledger import digest, source_digest
from deblur.batch.local import side_by_side
from deblur.batch.page_groups import PageGroups
from deblur.batch.plan import Task
from deblur.batch.restored import RestoredGroup, RestoredPages
from deblur.diagnosis.diagnose import diagnose
from deblur.diagnosis.psf.given import GivenBlur
from deblur.errors import OUT_OF_MEMORY, InputError, is_out_of_memory
from deblur.files import images
from deblur.files.disk import Outputs, Watch, prepare_folder
from deblur.files.given import loaded
from deblur.files.kernels import write_kernel
from deblur.limits import MAX_KERNEL_SIDE, MAX_MEGAPIXELS
from deblur.notices import Kind, Message, Notice
from deblur.options import Options, Rectangle
from deblur.progress import Progress, unwatched
from deblur.restoration.methods import method_for
from deblur.restoration.pipeline import Diagnoser
from deblur.restoration.subproblem import Workers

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


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """All that the files of one command share: the options, and how files are read and written.

    `sidecars` are more files and their contents, to be written with the result or not at all.
    """

    options: Options = field(default_factory=Options)
    crop: Rectangle | None = None
    hdu: str | None = None
    save_kernel: Path | None = None
    max_megapixels: float = MAX_MEGAPIXELS
    max_kernel_size: int = MAX_KERNEL_SIDE
    overwrite: bool = False
    no_location: bool = False
    sidecars: Mapping[Path, bytes] = field(default_factory=dict)

    def with_options(self, options: Options) -> Self:
        """Their files are read, and their mistakes refused as far as that needs no image."""
        options = loaded(options, self.max_kernel_size, self.max_megapixels)
        blur = GivenBlur.of(options)
        if (is_volume := blur.is_for_volumes(False)) == blur.is_for_volumes(True, True):
            method_for(options, is_volume, is_volume)
        return replace(self, options=options)

    def gives_floats(self, source: Path) -> bool:
        """Whether this file's result needs a format that can hold them."""
        options, blur = self.options, GivenBlur.of(self.options)
        is_meant = options.implies_measurement or options.kind == "measurement" or blur.is_of_optics
        with suppress(InputError, OSError):  # Its own task will say what is wrong.
            if images.may_be_measurement(source):
                with images.opened(source, self.max_megapixels) as stack:
                    is_meant = PageGroups(stack, options).is_measurement
        return options.result_type(is_meant) != "same"

    def run(
        self,
        task: Task,
        progress: Progress = unwatched,
        workers: Workers = side_by_side,
        diagnoser: Diagnoser = diagnose,
    ) -> Report:
        """Carry out a task. A failure is reported, not raised, so that other files go on."""
        try:
            return self._restore(task, progress, workers, diagnoser)
        except InputError as error:
            return Report(task, error=error.message)
        except Exception as error:
            cause = f"unexpected {type(error).__name__}: {error}"
            return Report(task, error=OUT_OF_MEMORY if is_out_of_memory(error) else cause)

    def _restore(
        self, task: Task, progress: Progress, workers: Workers, diagnoser: Diagnoser
    ) -> Report:
        began, kind = time.perf_counter(), images.format_for(task.target)
        with (
            Outputs(overwrite=self.overwrite) as outputs,
            Watch([task.source, *images.companions(task.source)]),
            images.opened(task.source, self.max_megapixels, self.hdu) as stack,
        ):
            source, page = source_digest(task.source), stack.load(0)
            kind.require_room(page if self.crop is None else page.cropped(*self.crop), len(stack))
            if self.save_kernel is not None and len(stack) > 1 and self.options.is_blind:
                raise InputError(_ONE_KERNEL)
            prepare_folder(task.target.parent)
            pages = replace(stack, load=lambda index: stack.load(index) if index else page)
            restored = RestoredPages(pages, self.options, self.crop, progress, workers, diagnoser)
            first = restored.restore(0)
            is_own = self.options.wants_stars and len(first.before) < len(stack)
            if self.save_kernel is not None and is_own:
                raise InputError(_ONE_KERNEL)
            losses = self._write_extras(outputs, task, first)
            is_unchanged = len(stack) == 1 and self.crop is None and _is_unchanged(first)
            del first
            # The image goes last, so that it stands for a finished task.
            with outputs.file(task.target) as file:
                if is_unchanged and not self.no_location and images.is_in(kind, task.source):
                    file.write(task.source.read_bytes())  # Encoding a JPEG again would harm it.
                else:
                    losses += images.encode(file, kind, restored.pages, self.no_location)
        losses = [*page.hints.get("warnings", ()), *losses]
        warnings = restored.warnings + [Notice(Kind.LOST_IN_WRITING, loss=each) for each in losses]
        return Report(
            task,
            remarks=[[each] for each in page.hints.get("remarks", ())] + restored.remarks,
            warnings=list(dict.fromkeys(warnings)),
            seconds=time.perf_counter() - began,
            digest=digest(task.target),
            source_digest=source,
            is_unchanged=is_unchanged,
        )

    def _write_extras(self, outputs: Outputs, task: Task, first: RestoredGroup) -> list[str]:
        """The sidecars, kernel and preview that are asked for; returns what their formats lose."""
        found, losses = first.findings[0].diagnosis, []
        for path, content in self.sidecars.items():
            with outputs.file(path) as file:
                file.write(content)
        if self.save_kernel is not None:
            with outputs.file(self.save_kernel) as file:
                losses = write_kernel(file, self.save_kernel, found.kernel, found.field)
        if task.preview is not None:
            # matplotlib takes a third of a second to import, which most runs can spare.
            from deblur.batch.preview import write_preview

            with outputs.file(task.preview) as file:
                write_preview(file, first)
        return losses


def _is_unchanged(group: RestoredGroup) -> bool:
    is_same_type = group.before[0].pixels.dtype == group.after[0].pixels.dtype
    return is_same_type and not any(each.diagnosis.is_blurred for each in group.findings)
