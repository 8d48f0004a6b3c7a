"""Solve tiles in a process that a command owns, whose threads and heap are its to manage."""

from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain

import torch

from deblur.ground.process import HEAP
from deblur.restoration.likelihoods import Solved
from deblur.restoration.subproblem import Subproblem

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
    threads, subproblems = torch.get_num_threads(), chain([first], subproblems)
    workers = max(n for n in range(1, first.concurrency + 1) if threads % n == 0)
    if workers == 1 or not torch.backends.openmp.is_available():
        yield from one_by_one(subproblems)
        return
    pool, waiting = ThreadPoolExecutor(workers), deque[Future[Solved]]()
    torch.set_num_threads(threads // workers)  # Each new thread takes this up.
    try:
        for subproblem in subproblems:
            waiting.append(pool.submit(solve, subproblem))
            if len(waiting) > workers + 1:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        torch.set_num_threads(threads)
