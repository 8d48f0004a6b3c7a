"""The half-space relaxation of C and Q at one point, with F(x) = Aᵀ(I − P_Q)Ax on it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from deblur import vectors
from deblur.operators.base import CALLS
from deblur.problems.split import SplitFeasibility
from deblur.sets import ConvexSet, Cut, WholeSpace
from deblur.vectors import Scalar, moved


class Prediction(ABC):
    """The prediction y = P(w − τF(w)) for one step size τ.

    Attributes
    ----------
    length
        ‖w − y‖.
    ratio
        τ‖F(w) − F(y)‖ / ‖w − y‖, which the searches hold below μ; 0 if y is w.
    """

    step_size: Scalar
    length: Scalar
    ratio: Scalar
    iteration = 0

    @abstractmethod
    def point(self) -> Tensor:
        """y."""

    @abstractmethod
    def gradient(self) -> Tensor:
        """F(y)."""

    @abstractmethod
    def correct(self, step_size: Scalar) -> Tensor:
        """P(w − step_size·F(y)), the extragradient step."""


class Relaxation:
    """The problem at the point w, with C and Q replaced by the half-spaces cut at `cut_at`.

    By default they are cut at w. A search's ``find`` takes this, and returns a `Prediction`.
    """

    def __init__(self, problem: SplitFeasibility, w: Tensor, cut_at: Tensor | None = None) -> None:
        self.A, self.w, self.image = problem.A, w, problem.A(w)
        self.C: ConvexSet = problem.C.relax(w if cut_at is None else cut_at)
        self.Q: ConvexSet = problem.Q.relax(self.image if cut_at is None else self.A(cut_at))

    def gradient_of(self, image: Tensor) -> Tensor:
        """F(x), given Ax."""
        return self.A.adjoint(image - self.Q.project(image))

    @cached_property
    def gradient(self) -> Tensor:
        """F(w)."""
        return self.gradient_of(self.image)

    def descend(self, step_size: Scalar) -> Tensor:
        """P(w − step_size·F(w))."""
        return self.C.project(moved(self.w, -step_size, self.gradient))

    def trial(self, step_size: Scalar) -> Prediction:
        """Try one step size."""
        if isinstance(self.C, WholeSpace) and isinstance(self.Q, Cut):
            CALLS.add(2)  # Count the calls that the closed form saves.
            return _PredictionOnLine(self._line, step_size)
        return _GeneralPrediction(self, step_size)

    @cached_property
    def _line(self) -> "_Line":
        cut = self.Q
        assert isinstance(cut, Cut)
        direction = self.A.adjoint(cut.normal)
        excess, squared, normal_squared = vectors.read_together(
            cut.excess(self.image), vectors.squared_norm(direction), cut.normal_squared
        )
        return _Line(
            self.w,
            direction,
            vectors.root(squared),
            slope=vectors.quotient(vectors.positive(excess), normal_squared),
            curvature=vectors.quotient(squared, normal_squared),
        )


class _GeneralPrediction(Prediction):
    def __init__(self, relaxation: Relaxation, step_size: Scalar) -> None:
        self._relaxation, self.step_size = relaxation, step_size
        self._point = relaxation.descend(step_size)
        self._gradient = relaxation.gradient_of(relaxation.A(self._point))
        self.length = vectors.distance(relaxation.w, self._point)
        change = vectors.distance(relaxation.gradient, self._gradient)
        self.ratio = vectors.quotient(step_size * change, self.length)

    def point(self) -> Tensor:
        return self._point

    def gradient(self) -> Tensor:
        return self._gradient

    def correct(self, step_size: Scalar) -> Tensor:
        relaxation = self._relaxation
        return relaxation.C.project(moved(relaxation.w, -step_size, self._gradient))


@dataclass(frozen=True)
class _Line:
    """With C the whole space and Q a half-space of normal ζ, every F is a multiple of d = Aᵀζ.

    F(w − t·d) = max(0, slope − t·curvature)·d, so a trial costs no operator call.
    """

    w: Tensor
    direction: Tensor
    direction_norm: Scalar
    slope: Scalar
    curvature: Scalar

    def at(self, travel: Scalar) -> Tensor:
        return moved(self.w, -travel, self.direction)


class _PredictionOnLine(Prediction):
    def __init__(self, line: _Line, step_size: Scalar) -> None:
        self._line, self.step_size = line, step_size
        self._slope = line.slope * vectors.positive(1 - step_size * line.curvature)
        self.length = step_size * line.slope * line.direction_norm
        self.ratio = vectors.where(
            self.length == 0, 0.0, vectors.at_most(step_size * line.curvature, 1)
        )

    def point(self) -> Tensor:
        return self._line.at(self.step_size * self._line.slope)

    def gradient(self) -> Tensor:
        return torch.mul(self._line.direction, vectors.beside(self._slope, self._line.direction))

    def correct(self, step_size: Scalar) -> Tensor:
        return self._line.at(step_size * self._slope)
