"""Work on tiles or files in a process that a command owns, with its threads and its heap."""

from collections.abc import Generator, Iterable
from itertools import chain

import torch

from deblur.ground.process import HEAP
from deblur.ground.threads import in_threads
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
    yield from in_threads(solve, chain([first], subproblems), first.concurrency)
