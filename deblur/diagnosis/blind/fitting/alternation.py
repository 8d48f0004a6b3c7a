"""Blind deconvolution's one loop: a latent image given the blur, then the blur given that image."""

from collections.abc import Sequence
from typing import Protocol, Self, TypeVar

from torch import Tensor

from deblur.diagnosis.blind.fitting.latent import Latent, with_kernels
from deblur.problems.deconvolution import Deconvolution


class BlurModel(Protocol):
    """Independent kernels, or the poses of one camera as they show in several patches."""

    @property
    def kernels(self) -> Tensor:
        """``(N, 1, S, S)``, one for each image, to restore with next."""

    def fitted(self, problem: Deconvolution, scene: Tensor) -> Self:
        """The model that best takes `scene` to the observation."""


Model = TypeVar("Model", bound=BlurModel)


def alternate(problem: Deconvolution, model: Model, latents: Sequence[Latent]) -> Model:
    """One round for each of `latents`."""
    for latent in latents:
        scene, problem = latent(with_kernels(problem, model.kernels))
        model = model.fitted(problem, scene)
    return model
