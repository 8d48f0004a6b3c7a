"""Any denoiser D as the prior, by half-quadratic splitting.

Step k is z = argmin ‖Az − b‖² + 0.23 (σ/σₖ)² ‖z − x‖², then x = D(z, σₖ). The schedule is that of
Zhang et al.'s DPIR, checked against its code.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from deblur.formation.deconvolution import Deconvolution
from deblur.formation.inversion import fit_for
from deblur.ground.errors import InputError
from deblur.priors.method import Conditions, Method

Denoiser = Callable[[Tensor, float], Tensor]
"""Takes a ``(1, C, H, W)`` image of about [0, 1] and a noise level; returns a clean image."""

_FILL_STEPS, _QUICK_STEPS = 5, 4


@dataclass(frozen=True, kw_only=True)
class PlugAndPlay(Method):
    """The level σₖ falls geometrically from `first_level` to the image's own noise σ."""

    takes_any_channels = True
    denoiser: Denoiser
    steps: int = 8
    first_level: float = 49 / 255
    weight: float = 0.23

    def fitted_to(self, conditions: Conditions) -> Self:
        return replace(self, steps=_QUICK_STEPS) if conditions.effort == "quick" else self

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Tensor]:
        noise, fit = float(problem.noise), fit_for(problem)
        for step in range(self.steps):
            level = noise * (self.first_level / noise) ** (1 - step / (self.steps - 1))
            regulariser = self.weight * (problem.noise / level) ** 2
            fitted = fit(regulariser * torch.fft.rfft2(x), regulariser, _FILL_STEPS, x)
            x = self.checked_denoiser(fitted, level)
            yield x

    def checked_denoiser(self, image: Tensor, level: float) -> Tensor:
        """One call of the user's function."""
        clean = self.denoiser(image, level)
        if not isinstance(clean, Tensor) or clean.shape != image.shape:
            raise InputError(f"the prior must return a tensor of shape {tuple(image.shape)}")
        return clean.to(image)
