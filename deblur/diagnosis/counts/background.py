"""What a pixel records where the scene is dark, in the samples' own units."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from torch import Tensor

from deblur.formation.raster import Raster, Window
from deblur.ground.errors import InputError

Cuts = tuple[tuple[int, ...], tuple[int, ...]]
"""The rows and the columns at which a step begins."""

_SURVEYED = 256  # Rows and columns at which a surface's mean and range are found.


@dataclass(frozen=True, eq=False)
class Surface:
    """Σ cᵢⱼ Bᵢ(y) Bⱼ(x) in the functions of `basis_at`, but never under `least`.

    The coefficients are ``(1 or C, m, n)``.
    """

    coefficients: NDArray[np.float64]
    shape: tuple[int, int]
    cuts: Cuts = ((), ())
    least: float = -math.inf

    @classmethod
    def flat(cls, level: float, shape: tuple[int, int]) -> Self:
        """The same everywhere."""
        return cls(np.full((1, 1, 1), float(level)), shape)

    @property
    def mean(self) -> float:
        """Over the frame."""
        return float(self._survey().mean())

    @property
    def extremes(self) -> tuple[float, float]:
        """Its least and greatest value."""
        values = self._survey()
        return float(values.min()), float(values.max())

    def over(self, window: Window) -> Tensor:
        """Values that broadcast against the window, which wraps round if it reaches outside."""
        values, counts = self.coefficients, self.coefficients.shape[1:]
        if max(counts) > 1:
            down, along = (
                basis_at(np.array(places) % length, length, count - len(cuts) - 1, cuts)
                for places, length, count, cuts in zip(
                    window, self.shape, counts, self.cuts, strict=True
                )
            )
            values = down @ values @ along.T
        return torch.from_numpy(values).clamp_min(self.least)

    def _survey(self) -> Tensor:
        rows, columns = (range(n // _SURVEYED // 2, n, 1 + n // _SURVEYED) for n in self.shape)
        return self.over((rows, columns))


@dataclass(frozen=True, eq=False)
class Map:
    """A value for each pixel, as ``(1 or C, H, W)``."""

    raster: Raster

    @classmethod
    def of(cls, values: NDArray[Any], image: Raster) -> Self:
        """Refuses one that does not suit `image`."""
        values = values[None] if values.ndim == 2 else values
        if values.shape not in ((1, *image.shape), tuple(image.samples.shape)):
            raise InputError(
                f"the background has shape {values.squeeze().shape}; give it the image's "
                f"{image.shape}, or give one number"
            )
        return cls(Raster(values, 1.0, torch.device("cpu"), is_whole=True))

    @property
    def mean(self) -> float:
        """Over the frame."""
        return float(np.mean(np.asarray(self.raster.samples), dtype=np.float64))

    @property
    def extremes(self) -> tuple[float, float]:
        """Its least and greatest value."""
        return float(self.raster.samples.min()), float(self.raster.samples.max())

    def over(self, window: Window) -> Tensor:
        """As for `Surface`."""
        return self.raster.read(window)


Background = Surface | Map


@dataclass(frozen=True, eq=False)
class DiffuseLight:
    """Smooth light of the scene's own, in photons, as ``(C, h, w)`` squares of `side` pixels."""

    values: NDArray[np.float64]
    side: int

    def over(self, window: Window) -> Tensor:
        """Interpolated between the squares' centres."""
        values = self.values
        for axis, places in enumerate(window, 1):
            at = ((np.array(places) + 0.5) / self.side - 0.5).clip(0, values.shape[axis] - 1)
            low, high = (values.take(whole(at).astype(int), axis) for whole in (np.floor, np.ceil))
            values = low + (high - low) * (at % 1).reshape(-1, *[1] * (2 - axis))
        return torch.from_numpy(values)


def given_background(value: float | NDArray[Any], image: Raster) -> Background:
    """From the option's number or array."""
    return (
        Map.of(value, image) if isinstance(value, np.ndarray) else Surface.flat(value, image.shape)
    )


def basis_at(
    pixels: NDArray[Any], length: int, degree: int, cuts: tuple[int, ...], width: int = 1
) -> NDArray[np.float64]:
    """A column each for 1, a step at each cut, and Legendre's P₁ to P_degree.

    The axis has `length` pixels. A step is averaged over the `width` pixels about each place.
    """
    steps = ((pixels[:, None] + 0.5 - np.array(cuts)) / width + 0.5).clip(0, 1)
    polynomials = legvander((2 * pixels + 1) / length - 1, degree)
    return np.hstack([polynomials[:, :1], steps, polynomials[:, 1:]])
