"""scikit-image's deconvolutions as solvers, so that they share the loop and the plots."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur.feasibility.solvers.base import Solver
from deblur.formation.deconvolution import Deconvolution
from deblur.priors.method import Method

_Plane = NDArray[Any]
_BALANCE_PER_VARIANCE = 100.0
_RICHARDSON_LUCY_ITERATIONS = 30


class Wiener(Method):
    """`skimage.restoration.wiener`: X = K̄B/(|K|² + λ|L|²), with L the Laplacian and λ ∝ σ²."""

    def __init__(self, kernel: Tensor) -> None:
        from skimage.restoration import wiener  # Slow to import, and seldom wanted.

        self._wiener: Callable[..., Any] = wiener
        self._kernel = kernel.cpu().numpy()

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Tensor]:
        balance = max(1e-6, _BALANCE_PER_VARIANCE * float(problem.noise) ** 2)
        yield _by_plane(x, lambda plane: self._wiener(plane, self._kernel, balance, clip=False))


class SkimageRichardsonLucy(Method):
    """`skimage.restoration.richardson_lucy`: x ← x·Aᵀ(b/Ax). It yields its last iterate only.

    It assumes a zero boundary, so the image is padded circularly and cropped afterwards.
    """

    def __init__(self, kernel: Tensor) -> None:
        from skimage.restoration import richardson_lucy

        self._richardson_lucy: Callable[..., Any] = richardson_lucy
        # Its flipped kernel is the adjoint only at odd sizes.
        values = kernel.cpu().numpy().clip(0)
        self._kernel = np.pad(values, [(0, 1 - side % 2) for side in values.shape])

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Tensor]:
        margin = 2 * max(self._kernel.shape)

        def deconvolve(plane: _Plane) -> Any:
            padded = np.pad(plane.clip(0), margin, "wrap")
            scene = self._richardson_lucy(
                padded, self._kernel, num_iter=_RICHARDSON_LUCY_ITERATIONS, clip=False
            )
            return scene[margin:-margin, margin:-margin]

        yield _by_plane(x, deconvolve)


BASELINES: dict[str, Callable[[Tensor], Solver]] = {
    "wiener": Wiener,
    "richardson-lucy": SkimageRichardsonLucy,
}


def _by_plane(image: Tensor, transform: Callable[[_Plane], Any]) -> Tensor:
    planes = [transform(plane) for plane in image.flatten(0, -3).cpu().numpy()]
    return torch.from_numpy(np.stack(planes)).to(image).reshape(image.shape)
