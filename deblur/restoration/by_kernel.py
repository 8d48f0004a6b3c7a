"""The restoration of an image under one kernel, or under a few that are mixed.

Each kernel restores the pixels where it has weight, and the results are mixed by those weights.
That is as exact, to first order, as mixing the kernels.
"""

from abc import abstractmethod

from torch import Tensor

from deblur.diagnosis.observation import Sample
from deblur.formation.raster import Window, as_slices, shifted, support_of
from deblur.restoration.recipe import Recipe
from deblur.restoration.subproblem import Subproblem
from deblur.restoration.window import Found, Patch, Restorer


class KernelRestorer(Restorer[Found]):
    """All the tiles of a kernel share its recipe."""

    @property
    @abstractmethod
    def recipes(self) -> dict[int, Recipe]:
        """By the diagnosis's kernels; one that needs none is left out."""

    @property
    def tilings(self) -> dict[int, Recipe]:
        return self.recipes

    def support(self, window: Window, part: int) -> Window | None:
        field = self.diagnosis.field
        return window if field is None else support_of(field.weights_in(window, part), window)

    def subproblem(self, patch: Patch, concurrency: int) -> Subproblem:
        # A tile of an image that wraps round does not itself wrap.
        circular = self.given.options.is_circular and patch.read == self.image.whole
        return Subproblem(
            self.recipes[patch.kernel_index], self.sample(patch), circular, concurrency
        )

    def sample(self, patch: Patch) -> Sample:
        """What a patch's solver sees."""
        return self.observation.read_reduced(patch.read, self.recipes[patch.kernel_index].reduction)

    def in_samples(self, scene: Tensor) -> Tensor:
        """From the levels' units to those of the image, in place."""
        levels = self.diagnosis.levels
        return scene.mul_(levels.span.to(scene)).add_(levels.black.to(scene))

    def mix(self, tile: Tensor, window: Window, patch: Patch, new: Tensor, old: Tensor) -> None:
        """Put a patch's `new` values into a `tile` that began as `old`, by its weight."""
        place = slice(None), *as_slices(shifted(patch.kept, window))
        if (field := self.diagnosis.field) is None:
            tile[place] = new
        else:
            weight = field.weights_in(patch.kept, patch.kernel_index).float().to(new)
            tile[place].addcmul_(new - old[place], weight)
