"""Disks, lines and Gaussians, found by the rings, stripes and slope that they give the spectrum."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from deblur import kernels
from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.scoring.spectral import SpectralFit
from deblur.diagnosis.blind.view import View
from deblur.diagnosis.periodogram import Periodogram

_SMALLEST_RADIUS, _SHORTEST_LINE, _RADIUS_RATIO = 1.5, 3.0, 1.07
_CORE = 0.15  # Fainter parts of a free form, beside its peak, are often mistakes.
_ROUND = 0.45  # Its narrowest width over its widest.
_SAFE = 0.8  # A Gaussian that is too wide does more harm than one that is too narrow.
_NATURAL_SOFTNESS = 0.4  # Photographs in focus are this soft, so that much is not removed.
_FORMS = {
    "defocus": "disk:radius={size:.3g}",
    "straight motion": "motion:length={size:.3g},angle={angle:.1f}",
    "softness": "gaussian:sigma={size:.3g}",
}


@dataclass(frozen=True)
class Shape:
    """A kernel that a few numbers describe."""

    name: str
    size: float
    angle: float = 0.0

    def spec(self, scale: float = 1.0) -> str:
        """As a user would give it, for an image `scale` times as large."""
        return _FORMS[self.name].format(size=self.size * scale, angle=self.angle % 180)

    def candidate(self, scale: float, source: Source) -> Candidate:
        """For an image `scale` times as large."""
        return Candidate(self.kernel(scale), f"{self.name}, {self.spec(scale)}", source)

    def kernel(self, scale: float = 1.0) -> Tensor:
        """That of `spec`."""
        return kernels.parse_spec(self.spec(scale)).float()


def likely_shapes(view: View, guess: Tensor, largest: int) -> list[Shape]:
    """The best of each kind that a free-form `guess` resembles."""
    fit = SpectralFit(Periodogram(view.grey[None]), view.noise)
    core = support.pruned(guess, guess > _CORE * guess.max(), 0.2)
    narrow, wide = kernels.widths(core)
    if narrow < _ROUND * wide:
        return [_best_line(fit, core, largest)]
    # Both the spectrum and the edges must call the image soft, and the smaller claim stands.
    softness = min(fit.softness, 1.25 * math.sqrt(math.prod(kernels.widths(guess))))
    sigma = math.sqrt(max(softness**2 - _NATURAL_SOFTNESS**2, _NATURAL_SOFTNESS**2))
    disk = _best_disk(fit, min(largest / 2, 5 * wide), 1.3 * narrow)
    return [disk, Shape("softness", sigma)]


def round_shapes(view: View, radius: float) -> list[Shape]:
    """The disk whose rings show best near that radius, and the Gaussian as wide."""
    fit = SpectralFit(Periodogram(view.grey[None]), view.noise)
    return [_best_disk(fit, 1.15 * radius, 0.65 * radius), Shape("softness", _SAFE * radius / 2)]


def _best_disk(fit: SpectralFit, largest: float, smallest: float) -> Shape:
    smallest = max(smallest, _SMALLEST_RADIUS)
    count = max(1, math.floor(math.log(max(1, largest / smallest), _RADIUS_RATIO)) + 1)
    rough = _best(fit, (Shape("defocus", smallest * _RADIUS_RATIO**n) for n in range(count)))
    return _best(
        fit, (Shape("defocus", rough.size * _RADIUS_RATIO ** (n / 4)) for n in range(-2, 3))
    )


def _best_line(fit: SpectralFit, guess: Tensor, largest: int) -> Shape:
    spreads, axes = torch.linalg.eigh(kernels.moments(guess)[1])
    length = math.sqrt(12 * float(spreads[1] - spreads[0]) + 1)
    line = Shape("straight motion", length, math.degrees(math.atan2(-axes[0, 1], axes[1, 1])))
    for stretch, powers, turn in ((1.07, range(-4, 13), 1.5), (1.015, range(-3, 4), 0.5)):
        lengths = (min(largest, line.size * stretch**n) for n in powers)
        line = _best(fit, (Shape(line.name, max(_SHORTEST_LINE, n), line.angle) for n in lengths))
        line = _best(fit, (Shape(line.name, line.size, line.angle + turn * n) for n in (-1, 0, 1)))
    return line


def _best(fit: SpectralFit, shapes: Iterable[Shape]) -> Shape:
    return max(shapes, key=lambda shape: fit.gain(shape.kernel()))
