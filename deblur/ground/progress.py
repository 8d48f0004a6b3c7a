"""How long work tells how far it has come."""

from collections.abc import Callable

Progress = Callable[[float], object]
"""Takes the share that is done, from 0 to 1."""


def unwatched(share: float) -> None:
    """Progress that nobody watches."""


def part_of(progress: Progress, start: float, length: float) -> Progress:
    """For a step that takes `length` of the whole, from `start` on."""
    return lambda share: progress(start + length * share)
