"""A problem of another package's, which `solve` can run though it knows neither its sets nor A."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class FramedProblem(ABC):
    """Its unknown lies on a canvas, of which only a frame is seen and measured."""

    @abstractmethod
    def crop(self, canvas: Tensor) -> Tensor:
        """The part of `canvas` inside the frame."""

    @abstractmethod
    def distances(self, x: Tensor) -> tuple[float, float]:
        """To C and to Q."""
