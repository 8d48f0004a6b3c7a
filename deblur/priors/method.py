"""What a way to deconvolve is: a solver that knows its own strength, effort and stopping."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

from torch import Tensor

from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.loop import solve
from deblur.feasibility.solvers.solution import Solution, StopReason
from deblur.formation.deconvolution import Deconvolution
from deblur.ground.errors import InputError

LARGE = 400_000  # Pixels; a smaller picture is done too soon for a shortcut to matter.
VERY_LARGE = 2_000_000  # From here, a fifth of the time is worth a tenth of a decibel.
MOST_ITERATIONS = 100

Bounds = tuple[float | Tensor, float | Tensor]


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What a method is fitted to. Every tile and crop of an image gets the same.

    Attributes
    ----------
    effort
        ``best`` takes no shortcut, ``normal`` those that cost little, and ``quick`` all.
    strength
        The image is restored as if its noise were so many times smaller.
    is_well_conditioned
        Whether errors at unknown pixels stay near them, so that a rough guess there will do.
    is_rough
        Whether the kernel is an estimate, whose error outweighs what the longest way would add.
    bounds, depth_step
        Black and white in the problem's units; and the distance between planes, in pixels.
    best_iterations, fixed_iterations
        Of a method that stops early: as a trial found them, and as they were given.
    """

    pixels: int
    effort: str = "normal"
    strength: float = 1.0
    is_well_conditioned: bool = False
    is_rough: bool = False
    bounds: Bounds = (0.0, 1.0)
    depth_step: float = 1.0
    best_iterations: int = 0
    fixed_iterations: int | None = None

    @property
    def takes_shortcuts(self) -> bool:
        """``normal`` does so only on a large picture whose margin forgives them."""
        is_cheap = self.effort == "normal" and self.pixels >= LARGE and self.is_well_conditioned
        return is_cheap or self.effort == "quick"


class Method(Solver):
    """A solver of a `Deconvolution`. Drivers read these attributes, and never ask for its class.

    Attributes
    ----------
    is_prior
        Whether it picks a good image. If not, it runs as its paper has it: at full size, on the
        highlights too, and with nothing done about negative values.
    stops_early
        Whether it fits photon counts as they are, and needs a trial to say for how long.
    keeps_points
        Whether a point of light keeps its flux.
    takes_volumes, takes_any_channels
        Whether it works in three dimensions; and whether it must see all channels at once.
    is_thread_safe
        Whether tiles may be solved side by side, as they may not with a user's own code.
    copies
        The memory that it needs for a volume, over Richardson–Lucy's.
    """

    problem_type = Deconvolution
    is_prior: ClassVar[bool] = True
    stops_early: ClassVar[bool] = False
    keeps_points: ClassVar[bool] = True
    takes_volumes: ClassVar[bool] = False
    takes_any_channels: ClassVar[bool] = False
    is_thread_safe: ClassVar[bool] = False
    copies: ClassVar[float] = 2.5

    @property
    def count(self) -> int | None:
        """The iterations that it takes, if it stops early."""
        return None

    def fitted_to(self, conditions: Conditions) -> Self:
        """With its parameters set for those."""
        return self

    def assumed_noise(self, strength: float) -> float:
        """The share of the noise that its problem is to state."""
        return 1 / strength

    def least_step(self, problem: Deconvolution) -> float:
        """The length of step at which it stops; 0 if it runs to the end of a schedule."""
        return 0.0

    def restored(self, problem: Deconvolution, kernel: Tensor | None = None) -> Tensor:
        """The scene on the whole canvas. `kernel` is the problem's, if it has one."""
        return self._run(problem, problem.observation, MOST_ITERATIONS)

    def _run(self, problem: Deconvolution, start: Tensor, iterations: int) -> Tensor:
        tolerance = self.least_step(problem)
        return answer_of(
            solve(
                problem,
                self,
                start=start,
                tolerance=tolerance,
                feasibility=math.inf,
                max_iterations=iterations,
            )
        )


def answer_of(solution: Solution) -> Tensor:
    """Its last iterate, unless it diverged."""
    if solution.stop_reason is StopReason.DIVERGED:
        raise InputError("the restoration diverged; check the kernel, or use another method")
    return solution.x
