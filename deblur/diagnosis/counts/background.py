"""What a pixel records where the scene is dark, in the samples' own units."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from torch import Tensor

from deblur.errors import InputError
from deblur.raster import Raster, Window

_SURVEYED = 64  # Rows and columns at which a surface's range is found.


@dataclass(frozen=True, eq=False)
class Surface:
    """Σ cᵢⱼ Pᵢ(y) Pⱼ(x) in Legendre polynomials, from ``(1 or C, n, n)`` coefficients."""

    coefficients: NDArray[np.float64]
    shape: tuple[int, int]

    @classmethod
    def flat(cls, level: float, shape: tuple[int, int]) -> Self:
        """The same everywhere."""
        return cls(np.full((1, 1, 1), float(level)), shape)

    @property
    def mean(self) -> float:
        """Over the frame."""
        return float(self.coefficients[:, 0, 0].mean())

    @property
    def extremes(self) -> tuple[float, float]:
        """Its least and greatest value."""
        rows, columns = (range(0, n, 1 + n // _SURVEYED) for n in self.shape)
        values = self.over((rows, columns))
        return float(values.min()), float(values.max())

    def over(self, window: Window) -> Tensor:
        """Values that broadcast against the window, which wraps round if it reaches outside."""
        if (degree := self.coefficients.shape[-1] - 1) == 0:
            return torch.from_numpy(self.coefficients)
        down, along = (
            legendre_at(np.array(places) % length, length, degree)
            for places, length in zip(window, self.shape, strict=True)
        )
        return torch.from_numpy(down @ self.coefficients @ along.T)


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


def given_background(value: float | NDArray[Any], image: Raster) -> Background:
    """From the option's number or array."""
    return (
        Map.of(value, image) if isinstance(value, np.ndarray) else Surface.flat(value, image.shape)
    )


def legendre_at(pixels: NDArray[Any], length: int, degree: int) -> NDArray[np.float64]:
    """P₀ to P_degree, a column each, at these places on an axis of `length` pixels."""
    return np.asarray(legvander((2 * pixels + 1) / length - 1, degree), np.float64)
