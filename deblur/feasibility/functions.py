"""Convex functions, known by their proximal maps. Any set serves as its own indicator."""

from typing import Protocol

import torch
from torch import Tensor

from deblur.feasibility import vectors
from deblur.feasibility.vectors import Scalar, beside


class Proximable(Protocol):
    """A convex function f that has a proximal map."""

    def prox(self, x: Tensor, weight: Scalar) -> Tensor:
        """argmin over u of weight·f(u) + ½‖u − x‖²."""


class L1Norm:
    """Σ|xᵢ|."""

    def prox(self, x: Tensor, weight: Scalar) -> Tensor:
        """Soft thresholding."""
        if x.is_complex():
            return x.sgn() * torch.relu(x.abs() - beside(weight, x.real))
        return x - x.clamp(-beside(weight, x), beside(weight, x))


class L2Norm:
    """‖x‖₂, not squared."""

    def prox(self, x: Tensor, weight: Scalar) -> Tensor:
        """Block soft thresholding: max(0, 1 − weight/‖x‖)·x."""
        return torch.mul(
            x, beside(vectors.positive(1 - vectors.quotient(weight, vectors.norm(x))), x)
        )


class NegativeLog:
    """−Σ log xᵢ."""

    def prox(self, x: Tensor, weight: Scalar) -> Tensor:
        """The positive root of u² − xu − weight."""
        if x.is_complex():  # The function is infinite off the real axis.
            return self.prox(x.real, weight).to(x.dtype)
        weight = beside(weight, x)
        larger = (x.where(x >= 0, -x) + (x.square() + 4 * weight).sqrt()) / 2
        # For negative x the usual formula subtracts nearly equal numbers.
        return torch.where(x >= 0, larger, weight / larger)
