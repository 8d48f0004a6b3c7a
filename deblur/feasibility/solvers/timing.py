"""A solver's time alone, with nothing measured between its steps."""

import time
from itertools import islice

import numpy as np
import torch
from numpy.typing import NDArray

from deblur.feasibility import vectors
from deblur.feasibility.solvers.base import Iterate, Solver
from deblur.feasibility.solvers.loop import steps_ahead
from deblur.feasibility.solvers.posing import Posed


@torch.no_grad()
def step_seconds(posed: Posed, solver: Solver, iterations: int) -> NDArray[np.float64]:
    """How long each of so many steps takes; none, after a generator has ended."""
    last: torch.Tensor | Iterate = posed.start
    with vectors.scalars(as_tensors=steps_ahead(posed.problem, posed.start) > 1):
        clock = [time.perf_counter()]
        for last in islice(posed.iterates(solver), iterations):  # noqa: B007
            clock.append(time.perf_counter())
    seconds = np.diff(clock)
    if not posed.start.is_cpu:  # The steps have only been queued, so they share the wait.
        (last.x if isinstance(last, Iterate) else last).sum().item()
        seconds += (time.perf_counter() - clock[-1]) / max(1, len(seconds))
    return np.pad(seconds, (0, iterations - len(seconds)))
