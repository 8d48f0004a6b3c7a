"""Time contenders side by side."""

import statistics
import time
from collections.abc import Callable


def median_seconds(*contenders: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each contender's median time over interleaved rounds, after one round of warm-up."""
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(rounds + 1):
        for contender, record in zip(contenders, times, strict=True):
            began = time.perf_counter()
            contender()
            record.append(time.perf_counter() - began)
    return [statistics.median(record[1:]) for record in times]
