"""`deblur restore`."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path

from rich.progress import Progress

from deblur.batch.cluster import Cluster, connect
from deblur.batch.digests import digests_of
from deblur.batch.finding import require_image
from deblur.batch.job import Job, Report
from deblur.batch.ledger import FORMAT, Entry
from deblur.batch.local import side_by_side
from deblur.batch.plan import Plan, Planner, Task, is_batch
from deblur.cli import console, flags, interrupts
from deblur.files import disk, images
from deblur.files.kernels import locate, require_exact_format
from deblur.ground.devices import choose_device
from deblur.ground.errors import InputError
from deblur.ground.notices import Kind, Message, Notice
from deblur.ground.options import Options, checked_rectangle
from deblur.ground.threads import in_threads, sharing_threads
from deblur.priors.registry import is_prior_ignored

_OUTCOMES = ("restored", "already sharp", "left unchanged", "failed", "passed over")
_FILES_AT_ONCE, _SNAPSHOT_MEGAPIXELS = 4, 13


def run(arguments: flags.Restore) -> None:
    """Check everything, then restore each file that is not yet done."""
    asked = _asked(arguments)
    crop = None if arguments.crop is None else checked_rectangle("crop", arguments.crop)
    job = flags.filled(Job, arguments, crop=crop).with_options(asked)
    if is_prior_ignored(job.given.prior, asked.solver):
        raise InputError(Notice(Kind.PRIOR_IGNORED))
    others = [locate(each)[0] for each in arguments.channel_kernels or [asked.kernel]]
    digests = digests_of(job, arguments.preview)
    job = replace(job, digest=digests[FORMAT])
    planner = flags.filled(
        Planner,
        arguments,
        crop=crop,
        digests=digests,
        others=[*others, *asked.files.values()],
        gives_floats=job.gives_floats,
    )
    if is_batch(arguments.images):
        _run_batch(arguments, job, planner)
    else:
        _run_single(arguments, job, planner)


def _asked(arguments: flags.Restore) -> Options:
    options = arguments.options
    if arguments.scheduler is None:
        console.check_device(options.device or "auto")
    if not arguments.channel_kernels:
        return options
    if not options.is_blind:
        raise InputError("give --kernel for all channels or --channel-kernel for each, not both")
    return replace(options, kernel=tuple(arguments.channel_kernels))


def _run_single(arguments: flags.Restore, job: Job, planner: Planner) -> None:
    """A cluster gets the image's tiles, or the clip's frames."""
    task = planner.single(source := arguments.images[0])
    require_image(source)
    outputs = [*task.outputs, *filter(None, [job.save_kernel])]
    if job.save_kernel is not None:
        require_exact_format(job.save_kernel)
    disk.protect_inputs([source, *images.companions(source), *planner.others], outputs)
    if len(set(map(os.path.realpath, outputs))) < len(outputs):
        raise InputError("two outputs would have the same name; rename one, or drop --preview")
    for path in outputs:
        disk.require_free(path, job.overwrite)
        disk.prepare_folder(path.parent)
    with _cluster(arguments) as remote, console.meter(source.name) as advance:
        workers = side_by_side
        if remote is not None and not images.is_video(source):
            workers = partial(remote.solve, device=job.options.device or "auto")
            job = job.adjusted(device="cpu")
        crew = remote.restore if remote else None
        with sharing_threads(_is_on_cpu(job)):
            report = job.run(task, advance, workers, crew=crew)
    if report.error:
        raise InputError(_complaint(report.task.source, report.error))
    disk.remove_partials(outputs)
    _tell(report)
    if job.save_kernel is not None:
        console.say(f"  kernel: {job.save_kernel}")


def _run_batch(arguments: flags.Restore, job: Job, planner: Planner) -> None:
    """A cluster gets whole files."""
    if job.save_kernel is not None:
        raise InputError("--save-kernel writes one kernel; give it one image")
    plan, counts = planner.batch(arguments.images), Counter[str]()
    _announce(plan, arguments)
    if arguments.output is not None:
        disk.prepare_folder(arguments.output)
    with _cluster(arguments) as remote, console.progress_bar() as bar:
        for report in _reports(job, plan.tasks, remote, bar):
            if not report.error:
                entry = Entry(report.digest, report.source_digest, planner.digests[FORMAT])
                planner.ledger.record(report.task.target, entry)
                left = "already sharp" if report.is_sharp else "left unchanged"
                counts[left if report.is_unchanged else "restored"] += 1
            interrupts.raise_if_pressed()
            _tell(report)
    disk.remove_partials(
        path for task in (*plan.tasks, *plan.done, *plan.unrecorded) for path in task.outputs
    )
    counts["failed"] = failures = len(plan.failed) + len(plan.tasks) - counts.total()
    counts["passed over"] = len(plan.passed)
    told = [each for each in _OUTCOMES if counts[each] or each in ("restored", "failed")]
    console.say(", ".join(f"{counts[each]} {each}" for each in told) + ".")
    if failures:
        raise SystemExit(console.SOME_FAILED)


def _announce(plan: Plan, arguments: flags.Restore) -> None:
    for path, reason in sorted(plan.passed.items()):
        console.say(f"Passing over {path}: {reason}")
    if not (plan.tasks or plan.done or plan.unrecorded or plan.failed):
        raise InputError(f"there is no image in {', '.join(map(str, arguments.images))}")
    if plan.done:
        console.say(f"Skipping {len(plan.done)} already done; --overwrite redoes them.")
    for task in plan.unrecorded:
        console.warn(f"skipping {task.source}: {task.target} exists, with no record of its making")
    for path, error in plan.failed.items():
        console.complain(_complaint(path, error))
    for remark in plan.remarks:
        console.warn(remark)


def _cluster(arguments: flags.Restore) -> AbstractContextManager[Cluster | None]:
    if not arguments.scheduler:
        return nullcontext()
    return connect(arguments.scheduler, console.warn, interrupts.raise_if_pressed)


def _reports(
    job: Job, tasks: list[Task], remote: Cluster | None, bar: Progress
) -> Iterator[Report]:
    meter = bar.add_task("", total=len(tasks))
    if remote is not None:
        for report in remote.run_all(job, tasks):
            bar.advance(meter)
            yield report
        return
    shares = dict[Task, float]()

    def run(task: Task, is_alone: bool) -> Report:
        def advance(share: float) -> None:
            interrupts.raise_if_pressed()
            shares[task] = share
            bar.update(
                meter,
                description=console.plain(task.source.name),
                completed=sum(shares.copy().values()),
            )

        advance(0)
        with sharing_threads(is_local and is_alone):
            report = job.run(task, advance)
        shares[task] = 1
        return report

    # Threads that share one small picture mostly wait, and decoding and encoding use only one.
    is_local = _is_on_cpu(job)
    for is_small, alike in groupby(tasks, lambda task: is_local and _is_snapshot(task.source)):
        some = list(alike)
        most = min(len(some), _FILES_AT_ONCE) if is_small else 1
        yield from in_threads(partial(run, is_alone=most == 1), some, most)


def _is_on_cpu(job: Job) -> bool:
    return choose_device(job.options.device or "auto").type == "cpu"


def _is_snapshot(path: Path) -> bool:
    """Whether it is a photograph of which several fit in memory."""
    with suppress(InputError, OSError):
        if not (images.is_video(path) or images.may_be_measurement(path)):
            return images.megapixels_of(path) <= _SNAPSHOT_MEGAPIXELS
    return False


def _tell(report: Report) -> None:
    if report.error:
        console.complain(_complaint(report.task.source, report.error))
        return
    console.say(f"{report.task.source} -> {report.task.target} ({report.seconds:.1f} s)")
    for remarks in report.remarks:
        console.say("  " + "; ".join(map(console.words, remarks)))
    if report.task.preview is not None:
        console.say(f"  preview: {report.task.preview}")
    for warning in report.warnings:
        console.warn(f"{report.task.target}: {console.words(warning)}")


def _complaint(source: Path, error: Message) -> str:
    """The error, led by the file's name unless it holds that already."""
    text = console.words(error)
    return text if f" {source}" in f" {text}" else f"{source}: {text}"
