"""The half-space relaxation of C and Q at one point, with F(x) = Aᵀ(I − P_Q)Ax on it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from deblur.feasibility import vectors
from deblur.feasibility.operators.base import CALLS
from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.sets import ConvexSet, Cut, WholeSpace
from deblur.feasibility.vectors import Scalar, moved

_CALLS_OF_A_TRIAL = 2  # As the method is printed; they count even where a closed form saves them.
_TIE = 1e-9  # Of a logarithm. A trial that meets its bound exactly must pass.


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
        self._line: Line | None = None
        self.A, self.w, self.image = problem.A, w, problem.A(w)
        self.C: ConvexSet = problem.C.relax(w if cut_at is None else cut_at)
        self.Q: ConvexSet = problem.Q.relax(self.image if cut_at is None else self.A(cut_at))

    def gradient_of(self, image: Tensor) -> Tensor:
        """F(x), given Ax."""
        return self.A.adjoint(image - self.Q.project(image))

    @cached_property
    def residual(self) -> Tensor:
        """(I − P_Q)Aw, for the half-space Q."""
        return self.image - self.Q.project(self.image)

    @cached_property
    def objective(self) -> Scalar:
        """The relaxed f(w) = ½‖(I − P_Q)Aw‖², as a step ρ·f / ‖F‖² needs it. It costs no call."""
        return vectors.squared_norm(self.residual) / 2

    @cached_property
    def gradient(self) -> Tensor:
        """F(w), the gradient of that objective."""
        if self._line is not None:  # It has applied the adjoint already.
            return self._line.along(self._line.slope)
        return self.A.adjoint(self.residual)

    def descend(self, step_size: Scalar) -> Tensor:
        """P(w − step_size·F(w))."""
        return self.C.project(moved(self.w, -step_size, self.gradient))

    def trial(self, step_size: Scalar) -> Prediction:
        """Try one step size."""
        if (line := self.line()) is None:
            return _GeneralPrediction(self, step_size)
        CALLS.add(_CALLS_OF_A_TRIAL)
        return _PredictionOnLine(line, step_size)

    def line(self) -> "Line | None":
        """The closed form of every trial, if there is one."""
        cut = self.Q
        if self._line is None and isinstance(self.C, WholeSpace) and isinstance(cut, Cut):
            CALLS.add(-("gradient" in vars(self)))  # The printed method applies the adjoint once.
            direction = self.A.adjoint(cut.normal)
            squared = vectors.squared_norm(direction)
            self._line = Line(
                self.w,
                direction,
                vectors.root(squared),
                slope=vectors.quotient(
                    vectors.positive(cut.excess(self.image)), cut.normal_squared
                ),
                curvature=vectors.quotient(squared, cut.normal_squared),
            )
        return self._line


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
class Line:
    """With C the whole space and Q a half-space of normal ζ, every F is a multiple of d = Aᵀζ.

    F(w − t·d) = max(0, slope − t·curvature)·d, so a trial costs no operator call.
    """

    w: Tensor
    direction: Tensor
    direction_norm: Scalar
    slope: Scalar
    curvature: Scalar

    def at(self, travel: Scalar) -> Tensor:
        """w − travel·d."""
        return moved(self.w, -travel, self.direction)

    def along(self, length: Scalar) -> Tensor:
        """length·d."""
        return torch.mul(self.direction, vectors.beside(length, self.direction))

    def shortened(self, step_size: Scalar, shrink: Scalar, bound: float) -> Scalar:
        """The first τ = step_size·shrinkᵐ with τ·curvature ≤ `bound`, as m failed trials find it.

        A logarithm gives m, where a loop would have to wait for a device at each trial.
        """
        is_moving = self.slope * self.direction_norm > 0
        excess = vectors.where(is_moving, step_size * self.curvature / bound, 1.0)
        if isinstance(excess, Tensor) or isinstance(shrink, Tensor):
            with torch.no_grad():
                ratio = torch.as_tensor(_log(excess) / -_log(shrink))
                trials = (ratio - _TIE).ceil().nan_to_num(0, 0).clamp_min(0)
            CALLS.add(_CALLS_OF_A_TRIAL * trials.max())  # A batch is tried until all have passed.
            shortened: Tensor = step_size * shrink**trials
            return shortened
        failed = math.ceil(math.log(excess, 1 / shrink) - _TIE) if 1 < excess < math.inf else 0
        CALLS.add(_CALLS_OF_A_TRIAL * failed)
        return step_size * shrink**failed


def _log(value: Scalar) -> Scalar:
    if not isinstance(value, Tensor):
        return math.log(value)
    return (value if value.device.type == "mps" else value.double()).log()


class _PredictionOnLine(Prediction):
    def __init__(self, line: Line, step_size: Scalar) -> None:
        self._line, self.step_size = line, step_size
        self._slope = line.slope * vectors.positive(1 - step_size * line.curvature)
        self.length = step_size * line.slope * line.direction_norm
        self.ratio = vectors.where(
            self.length == 0, 0.0, vectors.at_most(step_size * line.curvature, 1)
        )

    def point(self) -> Tensor:
        return self._line.at(self.step_size * self._line.slope)

    def gradient(self) -> Tensor:
        return self._line.along(self._slope)

    def correct(self, step_size: Scalar) -> Tensor:
        return self._line.at(step_size * self._slope)
