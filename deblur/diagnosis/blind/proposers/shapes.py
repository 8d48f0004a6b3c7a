"""Disks, lines and Gaussians, found by the rings, stripes and slope that they give the spectrum."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.proposers.cepstrum import SHORTEST, troughs
from deblur.diagnosis.blind.scoring.spectral import SpectralFit
from deblur.diagnosis.blind.view import Survey, View
from deblur.diagnosis.periodogram import Periodogram
from deblur.feasibility import kernels
from deblur.formation.neighbourhoods import dilated

_SMALLEST_RADIUS, _RADIUS_RATIO = 1.5, 1.07
_LONGEST_LINE, _SPECTRUM_SIDE = 128, 512  # Pixels, at the scale at which a line is sought.
_SAFE = 0.8  # A Gaussian that is too wide does more harm than one that is too narrow.
_CLEAR_ZEROS = 0.02  # Nats for each frequency.
_SIZE_RANGE, _CLEARLY_BETTER, _SMALLEST_VIEW = 3.0, 2.0, 96  # Ratios of sizes and gains; pixels.
_RIM = 2  # Pixels round what is clipped.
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

    @classmethod
    def parse(cls, spec: str) -> Self | None:
        """From a sound spec; None unless it is a disk's or a line's."""
        family, numbers = kernels.read_spec(spec)
        if family is kernels.disk:
            return cls("defocus", numbers["radius"])
        is_line = family is kernels.motion
        return (
            cls("straight motion", numbers["length"], numbers.get("angle", 0)) if is_line else None
        )

    def spec(self, scale: float = 1.0) -> str:
        """As a user would give it, for an image `scale` times as large."""
        return _FORMS[self.name].format(size=self.size * scale, angle=self.angle % 180)

    def candidate(self, scale: float) -> Candidate:
        """For an image `scale` times as large."""
        return Candidate(self.kernel(scale), f"{self.name}, {self.spec(scale)}", Source.SHAPE)

    def kernel(self, scale: float = 1.0) -> Tensor:
        """That of `spec`."""
        return kernels.parse_spec(self.spec(scale)).float()


def propose_line(survey: Survey, largest: int) -> list[Candidate]:
    """From the cepstrum's deepest trough, if its stripes show in the spectrum."""
    scale = max(1, largest / _LONGEST_LINE)
    view, reach = survey.view(_SPECTRUM_SIDE, scale), int(largest / scale)
    near = kernels.centred(troughs(view.grey[None], view.noise)[0], *[2 * reach + 1] * 2)
    down, along = (n - reach for n in divmod(int(near.argmin()), len(near)))
    line = Shape("straight motion", math.hypot(down, along), math.degrees(math.atan2(-down, along)))
    fit = _fit_of(view)
    for stretch, turn in ((1.05, 2.0), (1.015, 0.5)):
        lengths = (max(SHORTEST, min(reach, line.size * stretch**n)) for n in range(-2, 3))
        line = _best(fit, (replace(line, size=length) for length in lengths))
        line = _best(fit, (replace(line, angle=line.angle + turn * n) for n in range(-2, 3)))
    return [line.candidate(scale)] * (fit.gain(line.kernel()) > _CLEAR_ZEROS)


def best_size(survey: Survey, given: Shape) -> Shape | None:
    """Within a few times the given one; None unless it is clearly a better fit."""
    width = given.size * (2 if given.name == "defocus" else 1)
    scale = max(1, _SIZE_RANGE * width / _LONGEST_LINE)
    view = survey.view(_SPECTRUM_SIDE, scale)
    if min(view.grey.shape) < _SMALLEST_VIEW or _is_ruled_by_lights(view):
        return None
    fit, own = _fit_of(view), replace(given, size=given.size / scale)
    least = _SMALLEST_RADIUS if given.name == "defocus" else SHORTEST
    most = min(_SIZE_RANGE, min(view.grey.shape) * scale / width / 3) * own.size
    best = _best_between(fit, own, max(least, own.size / _SIZE_RANGE), most)
    gain = fit.gain(best.kernel())
    is_better = gain > max(_CLEAR_ZEROS, _CLEARLY_BETTER * fit.gain(own.kernel()))
    return replace(best, size=best.size * scale) if is_better else None


def round_shape(view: View, radius: float, is_soft: bool) -> Shape | None:
    """The disk whose rings show near that radius; or else a Gaussian, if the blur looks one."""
    fit, least = _fit_of(view), _SAFE * radius / 2
    disk = _best_between(
        fit, Shape("defocus", radius), max(0.6 * radius, _SMALLEST_RADIUS), 1.2 * radius
    )
    if fit.gain(disk.kernel()) > _CLEAR_ZEROS:
        return disk
    softness = Shape("softness", max(min(fit.softness, radius / 2), least))
    return softness if is_soft or fit.softness > least else None


def _is_ruled_by_lights(view: View) -> bool:
    """If most edges are clipped lights', the rings are of their outlines, and not the blur's."""
    power = torch.hypot(*torch.gradient(view.grey)).square()
    is_near = dilated(view.clipped, _RIM) > 0
    return bool(power[is_near].sum() > power.sum() / 2)


def _fit_of(view: View) -> SpectralFit:
    return SpectralFit(Periodogram(view.grey[None]), view.noise)


def _best_between(fit: SpectralFit, like: Shape, smallest: float, largest: float) -> Shape:
    count = max(1, math.floor(math.log(max(1, largest / smallest), _RADIUS_RATIO)) + 1)
    rough = _best(fit, (replace(like, size=smallest * _RADIUS_RATIO**n) for n in range(count)))
    return _best(
        fit, (replace(like, size=rough.size * _RADIUS_RATIO ** (n / 4)) for n in range(-2, 3))
    )


def _best(fit: SpectralFit, shapes: Iterable[Shape]) -> Shape:
    return max(shapes, key=lambda shape: fit.gain(shape.kernel()))
