"""Richardson–Lucy on its significant support, stopped in each region."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from deblur.formation.deconvolution import Deconvolution
from deblur.priors.method import Conditions, Method
from deblur.priors.positive.regional_stopping import Regions, checkpoints_for
from deblur.priors.positive.richardson_lucy import RichardsonLucy, flat_start
from deblur.priors.positive.support import Support

_QUICK_SHARE, _FEWEST_ITERATIONS = 0.25, 5


@dataclass(frozen=True)
class Positive(Method):
    """Counts state their own noise, so `strength` lengthens the run, and lets regions go on."""

    stops_early = takes_volumes = is_thread_safe = True
    copies = 1.0
    iterations: int = 100
    strength: float = 1.0

    @property
    def count(self) -> int:
        return self.iterations

    def fitted_to(self, conditions: Conditions) -> Self:
        count = max(1, round(conditions.best_iterations * conditions.strength))
        if conditions.effort == "quick":
            count = min(count, max(_FEWEST_ITERATIONS, math.ceil(_QUICK_SHARE * count)))
        count = conditions.fixed_iterations or count
        return replace(self, iterations=count, strength=conditions.strength)

    def restored(self, problem: Deconvolution, kernel: Tensor | None = None) -> Tensor:
        return self._run(problem, flat_start(problem), self.iterations)

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Tensor]:
        support, checkpoints = Support(problem), checkpoints_for(self.iterations)
        regions = Regions(problem, support, self.strength)
        steps = RichardsonLucy(self.iterations).steps(problem, x, support)
        for done, (scene, momentum) in enumerate(steps, 1):
            regions.response.step(momentum)
            if done in checkpoints:
                regions.add(scene)
            yield support.completed(regions.result()) if done == self.iterations else scene
