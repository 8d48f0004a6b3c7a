"""Random tensors for a batch, on its device."""

import math

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate


class Sampler:
    """Each method gives one draw for each of `count` pictures, shaped to scale their planes."""

    def __init__(self, random: Generator, count: int, device: torch.device) -> None:
        self.random, self.count, self.device = random, count, device
        self._source = torch.Generator(device).manual_seed(int(random.integers(2**62)))

    def uniform(self, low: float = 0.0, high: float = 1.0) -> Tensor:
        """``(N, 1, 1, 1)``."""
        unit = torch.rand(self.count, 1, 1, 1, generator=self._source, device=self.device)
        return low + (high - low) * unit

    def log_uniform(self, low: float, high: float) -> Tensor:
        """As likely in each octave."""
        return self.uniform(math.log(low), math.log(high)).exp()

    def chance(self, share: float) -> Tensor:
        """True so often."""
        return self.uniform() < share

    def normal(self, planes: int = 1, side: int = 1) -> Tensor:
        """White noise."""
        shape = self.count, planes, side, side
        return torch.randn(shape, generator=self._source, device=self.device)

    def like(self, images: Tensor) -> Tensor:
        """White noise of their shape."""
        return torch.randn(images.shape, generator=self._source, device=self.device)

    def vector(self) -> Tensor:
        """A complex number, each of whose parts is normal."""
        return torch.complex(self.normal(), self.normal())

    def heading(self) -> Tensor:
        """A complex number of size 1."""
        return self.vector().sgn()

    def smooth(self, side: int, spacing: float, planes: int = 1) -> Tensor:
        """Noise of about unit deviation that changes over `spacing` pixels."""
        coarse = self.normal(planes, math.ceil(side / spacing) + 2)
        fine = interpolate(coarse, scale_factor=spacing / 4, mode="bicubic")
        return interpolate(fine, scale_factor=4, mode="bilinear")[..., :side, :side]
