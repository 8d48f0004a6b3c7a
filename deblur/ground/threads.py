"""Independent work side by side. Torch's threads mostly wait when they share one small tensor.

Their number is the process's, so only a command, which owns its process, shares them out.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAY_SHARE = ContextVar("may_share", default=False)


@contextmanager
def sharing_threads(is_allowed: bool = True) -> Iterator[None]:
    """Within it, on this thread, `concurrently` does as it is named."""
    token = _MAY_SHARE.set(is_allowed)
    try:
        yield
    finally:
        _MAY_SHARE.reset(token)


def concurrently(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """For a few small parts of an estimate. All start at once, so that no core ends idle."""
    items = list(items)
    workers = len(items) if _MAY_SHARE.get() and torch.get_num_threads() > 1 else 1
    return list(_in_pool(torch.no_grad()(work), items, workers))


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], most: int
) -> Generator[Result, None, None]:
    """In their order, at `most` so many at once."""
    threads = torch.get_num_threads()
    return _in_pool(work, items, max(n for n in range(1, most + 1) if threads % n == 0))


def _in_pool(
    work: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Generator[Result, None, None]:
    if workers <= 1 or not torch.backends.openmp.is_available():
        yield from map(work, items)
        return
    threads = torch.get_num_threads()
    pool, waiting = ThreadPoolExecutor(workers), deque[Future[Result]]()
    torch.set_num_threads(math.ceil(threads / workers))  # Each new thread takes this up.
    try:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 2 * workers - 1:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)  # A file that is being written must clear up first.
        torch.set_num_threads(threads)
