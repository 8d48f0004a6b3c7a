"""How the methods of one table are run and timed."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deblur.feasibility.problems.basis import Coordinates
from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.loop import solve
from deblur.feasibility.solvers.posing import Problem, coordinates_for, pose
from deblur.feasibility.solvers.solution import Progress, Solution
from deblur.feasibility.solvers.stopping import CRITERIA
from deblur.feasibility.solvers.timing import step_seconds
from deblur.formation.deconvolution import Deconvolution
from deblur.ground.errors import InputError, require_between, require_choice

STARTS = ("zero", "ones", "random")
_DTYPES = {"float32": torch.float32, "float64": torch.float64}
# By default a method is timed so often, but not again once it has had so many seconds.
_REPEATS, _REPEAT_SECONDS = 5, 2.0

Callback = Callable[[str, int], object]


class Entry(NamedTuple):
    """A method and what it is given. A prior has a `tolerance` of its own, on its step."""

    problem: Problem
    solver: Solver
    start: Tensor
    reference: Tensor
    tolerance: float = 0.0


@dataclass(frozen=True)
class Procedure:
    """The arguments of `compare` that say how long to run, and how often."""

    iterations: int
    tolerance: float | None = None
    criterion: str | None = None
    repeats: int | None = None

    def __post_init__(self) -> None:
        require_between("iterations", self.iterations, 1, allow_low=True)
        if self.repeats is not None:
            require_between("repeats", self.repeats, 1, allow_low=True)
        if self.criterion is not None:
            require_choice("criterion", self.criterion, CRITERIA)
        if self.tolerance is not None:
            require_between("tolerance", self.tolerance, 0, allow_low=True)
            object.__setattr__(self, "criterion", self.criterion or "step")
        elif self.criterion is not None:
            raise InputError(f"give a tolerance for the criterion {self.criterion} to meet")

    def run(
        self, entries: Mapping[str, Entry], seed: int, callback: Callback | None = None
    ) -> dict[str, Solution]:
        """Each method's iterates are those that it makes alone. Only its times are the table's."""
        solutions = {}
        for label, entry in entries.items():
            with _seeded(seed, entry.start.device):
                solutions[label] = solve(
                    entry.problem,
                    entry.solver,
                    start=entry.start,
                    reference=entry.reference,
                    tolerance=entry.tolerance if self.tolerance is None else self.tolerance,
                    criterion=self.criterion,
                    feasibility=math.inf if isinstance(entry.problem, Deconvolution) else None,
                    max_iterations=self.iterations,
                    distances=True,
                    callback=callback and partial(_report, callback, label),
                )
        return self._timed(entries, solutions, seed)

    def has_missed(self, solution: Solution) -> bool:
        """Whether there is a tolerance, and the run ended short of it."""
        return self.tolerance is not None and not solution.history.error[-1] <= self.tolerance

    def _timed(
        self, entries: Mapping[str, Entry], solutions: dict[str, Solution], seed: int
    ) -> dict[str, Solution]:
        """Each step's median over rounds in which the methods take turns.

        The papers' solvers, which share a problem, are timed in the basis that all of them can use.
        """
        own = {}
        for label, (problem, solver, start, *_) in entries.items():
            with _seeded(seed, start.device):
                own[label] = coordinates_for(problem, solver, start)
        papers = [n for n, entry in entries.items() if not isinstance(entry.problem, Deconvolution)]
        common = max((own[label] for label in papers), default=Coordinates.GIVEN)
        shared = papers and pose(entries[papers[0]].problem, entries[papers[0]].start, common)
        rounds = {
            label: [np.diff(solution.history.seconds)] * (own[label] >= common)
            for label, solution in solutions.items()
        }
        while due := [label for label, taken in rounds.items() if self._is_due(taken)]:
            for label in due:
                problem, solver, start, *_ = entries[label]
                posed = shared if shared and label in papers else pose(problem, start, own[label])
                with _seeded(seed, start.device):
                    rounds[label].append(step_seconds(posed, solver, solutions[label].iterations))
        timed = {}
        for label, solution in solutions.items():
            seconds = [0.0, *np.median(rounds[label], 0).cumsum().tolist()]
            history = replace(solution.history, seconds=seconds)
            timed[label] = replace(solution, seconds=seconds[-1], history=history)
        return timed

    def _is_due(self, taken: list[np.ndarray]) -> bool:
        if self.repeats is not None:
            return len(taken) < self.repeats
        return len(taken) < _REPEATS and sum(map(np.sum, taken)) < _REPEAT_SECONDS


def named_start(name: str, like: Tensor, seed: int) -> Tensor:
    """One of `STARTS`. A random one is uniform in [0, 1], and the same on every device."""
    if require_choice("start", name, STARTS) != "random":
        return torch.full_like(like, name == "ones")
    return torch.from_numpy(np.random.default_rng([seed, 1]).random(like.shape)).to(like)


def named_dtype(dtype: str | torch.dtype) -> torch.dtype:
    """Single or double precision."""
    return _DTYPES[require_choice("dtype", str(dtype).removeprefix("torch."), _DTYPES)]


def _report(callback: Callback, label: str, step: Progress) -> None:
    callback(label, step.iteration)


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """A method that draws from torch's generator gets the same numbers in any company."""
    cards = [device.index] if device.type == "cuda" else []
    with torch.random.fork_rng(cards):
        for each in (torch.default_generator, *(torch.cuda.default_generators[n] for n in cards)):
            each.manual_seed(seed + 1)  # The seed itself would give the method the noise.
        yield
