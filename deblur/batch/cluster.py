"""Send files or tiles to a dask.distributed cluster, which redoes those of a lost worker."""

import logging
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from deblur import __version__
from deblur.batch import local
from deblur.batch.job import Job, Report
from deblur.batch.ledger import digest
from deblur.batch.plan import Task
from deblur.devices import choose_device
from deblur.errors import InputError
from deblur.restoration.likelihoods import Solved
from deblur.restoration.subproblem import Subproblem

_CONNECT_SECONDS, _WORKER_SECONDS, _SHARING_SECONDS, _LOOK_SECONDS = 5, 30, 10, 1.0
_TILES_PER_THREAD = 2


@dataclass(frozen=True)
class Cluster:
    """A client of the scheduler at `address`."""

    client: Any
    address: str

    def run_all(self, job: Job, tasks: list[Task]) -> Iterator[Report]:
        """Each file on a worker. Reports come in the order that the tasks finish."""
        # One copy of the weights for all tasks; unlike scattered data, it survives a lost worker.
        shared = self.client.submit(copy, job, pure=False)
        pending = {self._executor.submit(_run, shared, _absolute(task)): task for task in tasks}
        patience = float(_SHARING_SECONDS)
        while pending:
            for future in self._finished(list(pending)):
                task = pending.pop(future)
                try:
                    report = _seen(replace(future.result(), task=task), patience)
                except Exception as error:
                    report = Report(task, error=f"the cluster could not finish it ({error})")
                patience = 0 if report.error == _UNSHARED else patience
                yield report

    def solve(
        self, subproblems: Iterable[Subproblem], device: str
    ) -> Generator[Solved, None, None]:
        """Each tile on a worker, a few at a time, so that they need not all be in memory."""
        waiting: deque[Future[Solved]] = deque()
        for subproblem in subproblems:
            waiting.append(self._executor.submit(_solve, subproblem, device))
            if len(waiting) >= _TILES_PER_THREAD * sum(self.client.nthreads().values()):
                yield self._finished([waiting.popleft()])[0].result()
        while waiting:
            yield self._finished([waiting.popleft()])[0].result()

    def require_workers(self) -> None:
        """Wait for one, and refuse any that has another version."""
        try:
            self.client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"the scheduler has had no worker for {_WORKER_SECONDS} seconds; run "
                f"`dask worker {self.address}`, and then this command again"
            ) from None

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

    def _finished(self, futures: list[Future[Any]]) -> list[Future[Any]]:
        """At least one, for as long as anyone is left to work on them."""
        while not (done := wait(futures, _LOOK_SECONDS, FIRST_COMPLETED).done):
            if self.client.status != "running":
                raise InputError(f"the scheduler at {self.address} was lost; start it again")
            if not self.client.nthreads():
                self.require_workers()
        return list(done)


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """The cluster at `address`, once it has a worker that can do the job."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install this package's [dask] extra") from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}); check the address, "
            "and that `dask scheduler` is running there"
        ) from error
    with client:
        (cluster := Cluster(client, address)).require_workers()
        yield cluster


_UNSHARED = "the worker's result is not here; share the output folder, at the same path"


def _seen(report: Report, patience: float) -> Report:
    """A network's file system may take a moment to show what a worker wrote."""
    deadline = time.monotonic() + patience
    while not report.error and digest(report.task.target) != report.digest:
        if time.monotonic() >= deadline:
            return Report(report.task, error=_UNSHARED)
        time.sleep(_LOOK_SECONDS / 4)
    return report


def _absolute(task: Task) -> Task:
    """Workers have working folders of their own."""
    return Task(task.source.absolute(), *(path.absolute() for path in task.outputs))


def _run(job: Job, task: Task) -> Report:
    if not task.source.exists():
        return Report(task, error="the worker finds no such file; share the folder")
    return job.run(task)


def _solve(subproblem: Subproblem, device: str) -> Solved:
    return local.solve(subproblem, choose_device(device))
