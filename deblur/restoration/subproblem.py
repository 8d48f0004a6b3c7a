"""One tile's work under one kernel, which can be sent to another thread or machine."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Protocol

import torch

from deblur.diagnosis.observation import Sample
from deblur.ground.devices import TRUE_FLOAT32
from deblur.restoration.likelihoods import Solved


class TileRecipe(Protocol):
    """All that it takes to restore a tile, but for its pixels."""

    def restore(self, sample: Sample, circular: bool) -> Solved:
        """Of a reduced window."""


@dataclass(frozen=True, eq=False)
class Subproblem:
    """`concurrency` says how many of its image's subproblems one machine may solve at once."""

    recipe: TileRecipe
    sample: Sample
    circular: bool
    concurrency: int = 1

    @torch.no_grad()
    def solve(self, device: torch.device | None = None) -> Solved:
        """On `device`, by default the sample's, where the result returns."""
        home = self.sample.image.device
        with TRUE_FLOAT32:
            solved = self.recipe.restore(self.sample.to(device or home), self.circular)
        return solved.mapped(lambda each: each.to(home))


Workers = Callable[[Iterable[Subproblem]], Generator[Solved, None, None]]
"""Solves subproblems, and gives the results in their order."""


def in_turn(subproblems: Iterable[Subproblem]) -> Generator[Solved, None, None]:
    """One after another, on the calling thread."""
    yield from map(Subproblem.solve, subproblems)
