"""Send files, tiles or frames to a dask.distributed cluster, which redoes a lost worker's."""

import logging
import math
import socket
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from deblur import __version__
from deblur.batch import local
from deblur.batch.job import Job, Report
from deblur.batch.ledger import digest
from deblur.batch.plan import Task
from deblur.ground.devices import choose_device, fallback_warnings
from deblur.ground.errors import InputError
from deblur.restoration.likelihoods import Solved
from deblur.restoration.subproblem import Subproblem

if TYPE_CHECKING:
    from deblur.batch.clip import Stretch

Result = TypeVar("Result")
Answer = tuple[Result, list[str]]
"""With the worker's warnings about its device."""

_TILES_PER_THREAD = 2
# These print a traceback for each call that a lost scheduler leaves unanswered.
_LOGGERS = ("distributed", "distributed.client", "tornado.application", "asyncio")
_LEAST_MEMORY = 1.5 * 2**30  # Bytes. Dask pauses a worker at 80% of its limit, and kills it at 95%.


@dataclass(frozen=True)
class Timeouts:
    """Seconds to wait for the scheduler, for a worker, for a result's file, and between polls."""

    scheduler: float = 5
    worker: float = 30
    sharing: float = 10
    poll: float = 1


_USUAL = Timeouts()


@dataclass(frozen=True)
class Cluster:
    """A client of the scheduler at `address`. `poll` is called while it waits, and may raise."""

    client: Any
    address: str
    warn: Callable[[str], object] = lambda line: None
    poll: Callable[[], object] = lambda: None
    timeouts: Timeouts = _USUAL
    _told: set[str] = field(default_factory=set, init=False)

    def run_all(self, job: Job, tasks: list[Task]) -> Iterator[Report]:
        """Each file on a worker. Reports come in the order that the tasks finish."""
        with self._connected():
            # One copy of the weights for all; unlike scattered data, it survives a lost worker.
            shared = self.client.submit(copy, job, pure=False)
            pending = {self._executor.submit(_run, shared, _absolute(task)): task for task in tasks}
            patience = self.timeouts.sharing
            while pending:
                for future in self._finished(list(pending)):
                    task = pending.pop(future)
                    if error := future.exception():
                        report = Report(task, error=_cause(error))
                    else:
                        report = _seen(replace(self._result(future), task=task), patience)
                    patience = 0 if report.error == _UNSHARED else patience
                    yield report

    def solve(
        self, subproblems: Iterable[Subproblem], device: str
    ) -> Generator[Solved, None, None]:
        """Each tile on a worker, a few at a time, so that they need not all be in memory."""
        waiting: deque[Future[Answer[Solved]]] = deque()
        with self._connected():
            for subproblem in subproblems:
                waiting.append(self._executor.submit(_solve, subproblem, device))
                if len(waiting) >= _TILES_PER_THREAD * sum(self.client.nthreads().values()):
                    yield self._result(self._finished([waiting.popleft()])[0])
            while waiting:
                yield self._result(self._finished([waiting.popleft()])[0])

    def restore(self, stretches: list["Stretch"]) -> Iterator[int]:
        """Each part of a clip on a worker. Yields counts of the frames as they are stored."""
        with self._connected():
            parts = (part for stretch in stretches for part in stretch.parts())
            pending = [self._executor.submit(_restore, part) for part in parts]
            while pending:
                for future in self._finished(pending):
                    pending.remove(future)
                    yield self._result(future)

    def require_workers(self) -> None:
        """Wait for one, refuse any that has another version, and warn of too little memory."""
        try:
            self.client.wait_for_workers(1, timeout=self.timeouts.worker)
        except TimeoutError:
            raise InputError(
                f"the scheduler has had no worker for {self.timeouts.worker} seconds; run "
                f"`dask worker {self.address} --memory-limit 0`, and then this command again"
            ) from None
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        least = min((each["memory_limit"] or math.inf for each in workers), default=math.inf)
        if least < _LEAST_MEMORY:
            self._warn_once(
                f"Dask limits a worker to {least / 2**30:.2f} GiB, and may pause or kill it; start "
                "the workers with a larger --memory-limit, or with 0 for none"
            )

        # Nested, so that it travels by value and can run where deblur is missing.
        def installed_version() -> str:
            try:
                import deblur
            except ImportError:
                return "none"
            return getattr(deblur, "__version__", "none")

        for worker, version in self.client.run(installed_version, on_error="ignore").items():
            if version != __version__:
                raise InputError(
                    f"worker {worker} has deblur {version}; install {__version__} there"
                )

    @cached_property
    def _executor(self) -> Executor:
        """Its futures finish when the result is here. Dask's own do while it can still be lost."""
        executor: Executor = self.client.get_executor(pure=False)
        return executor

    @cached_property
    def _sentinel(self) -> Any:
        """It is cancelled if the client reconnects, when a result on its way would never come."""
        return self.client.submit(int, pure=False)

    def _finished(self, futures: list[Future[Any]]) -> list[Future[Any]]:
        """At least one, for as long as anyone is left to work on them."""
        sentinel = self._sentinel
        while not (done := wait(futures, self.timeouts.poll, FIRST_COMPLETED).done):
            self.poll()
            if self.client.status != "running" or sentinel.cancelled():
                raise CancelledError
            if not self.client.nthreads():
                self.require_workers()
        return sorted(done, key=Future.cancelled)  # Results that did arrive are still reported.

    def _result(self, future: Future[Answer[Result]]) -> Result:
        result, warnings = future.result()
        for line in warnings:
            self._warn_once(line)
        return result

    def _warn_once(self, line: str) -> None:
        if line not in self._told:
            self._told.add(line)
            self.warn(line)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Without its scheduler, a client cancels its futures, and its calls fail in many ways."""
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        try:
            yield
        except KilledWorker as error:
            raise InputError(_cause(error)) from error
        except Exception as error:
            is_lost = isinstance(error, CancelledError | CommClosedError)
            if not is_lost and self.client.status == "running":
                raise
            raise InputError(
                f"the scheduler at {self.address} was lost, or was restarted; start it, and then "
                "this command again"
            ) from error


@contextmanager
def connect(
    address: str,
    warn: Callable[[str], object],
    poll: Callable[[], object],
    timeouts: Timeouts = _USUAL,
) -> Iterator[Cluster]:
    """The cluster at `address`, once it has a worker that can do the job."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install this package's [dask] extra") from None
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=timeouts.scheduler, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}); check the address, "
            "and that `dask scheduler` is running there"
        ) from error
    with client:
        with (cluster := Cluster(client, address, warn, poll, timeouts))._connected():
            cluster.require_workers()
        yield cluster


def _cause(error: BaseException) -> str:
    from distributed import KilledWorker

    if isinstance(error, KilledWorker):
        return "each worker that took it died, most often for want of memory; raise --memory-limit"
    return f"the cluster could not finish it ({type(error).__name__}: {error})"


_UNSHARED = "the worker's result is not here; share the output folder, at the same path"


def _seen(report: Report, patience: float) -> Report:
    """A network's file system may take a moment to show what a worker wrote."""
    deadline = time.monotonic() + patience
    while not report.error and digest(report.task.target) != report.digest:
        if time.monotonic() >= deadline:
            return Report(report.task, error=_UNSHARED)
        time.sleep(0.25)
    return report


def _absolute(task: Task) -> Task:
    """Workers have working folders of their own."""
    return Task(task.source.absolute(), *(path.absolute() for path in task.outputs))


def _run(job: Job, task: Task) -> Answer[Report]:
    if not task.source.exists():
        return Report(task, error="the worker finds no such file; share the folder"), []
    report = job.run(task)
    return report, [] if report.error else _device_warnings(job.options.device or "auto")


def _restore(stretch: "Stretch") -> Answer[int]:
    if not (stretch.clip.path.exists() and stretch.folder.exists()):
        raise InputError("the worker finds no such clip or folder; share them, at the same paths")
    return sum(stretch.restored()), _device_warnings(stretch.given.options.device or "auto")


def _solve(subproblem: Subproblem, device: str) -> Answer[Solved]:
    return local.solve(subproblem, choose_device(device)), _device_warnings(device)


def _device_warnings(device: str) -> list[str]:
    return [f"on {socket.gethostname()}, {line}" for line in fallback_warnings(device)]
