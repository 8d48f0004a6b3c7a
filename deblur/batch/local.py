"""Work on tiles or files in a process that a command owns, with its threads and its heap."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain
from typing import TypeVar

import torch

from deblur.ground.process import HEAP
from deblur.restoration.likelihoods import Solved
from deblur.restoration.subproblem import Subproblem

Item = TypeVar("Item")
Result = TypeVar("Result")

_LARGE_TILE = 400_000  # A smaller tile leaves too little in the heap to be worth a look.


def solve(subproblem: Subproblem, device: torch.device | None = None) -> Solved:
    """After freeing what earlier tiles left in the heap."""
    if subproblem.sample.image.numel() > _LARGE_TILE:
        HEAP.trim_if_grown()
    return subproblem.solve(device)


def one_by_one(subproblems: Iterable[Subproblem]) -> Generator[Solved, None, None]:
    """On the calling thread, which can therefore interrupt them."""
    yield from map(solve, subproblems)


def side_by_side(subproblems: Iterable[Subproblem]) -> Generator[Solved, None, None]:
    """Several at once where that is allowed: threads that share one small tile mostly wait."""
    if (first := next(subproblems := iter(subproblems), None)) is None:
        return
    yield from in_threads(solve, chain([first], subproblems), first.concurrency)


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], most: int
) -> Generator[Result, None, None]:
    """In their order, with torch's threads shared out among at `most` so many at once."""
    threads = torch.get_num_threads()
    workers = max(n for n in range(1, most + 1) if threads % n == 0)
    if workers == 1 or not torch.backends.openmp.is_available():
        yield from map(work, items)
        return
    pool, waiting = ThreadPoolExecutor(workers), deque[Future[Result]]()
    torch.set_num_threads(threads // workers)  # Each new thread takes this up.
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
