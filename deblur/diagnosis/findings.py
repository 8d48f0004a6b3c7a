"""What a diagnosis hands to a restoration. It holds no pixels, and serves any window."""

import dataclasses
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.counts.background import Background, DiffuseLight
from deblur.diagnosis.counts.photon_transfer import PhotonTransfer
from deblur.diagnosis.defects.padding import with_rim
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.tone.clipping import Clipping
from deblur.diagnosis.tone.levels import Levels
from deblur.feasibility.kernels import is_point, trimmed
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.noise import Noise
from deblur.formation.raster import Raster
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.notices import Message, Notice


class Verdict(StrEnum):
    """Where the kernel came from, or why there is none."""

    GIVEN = "given"
    FOUND = "found"
    FORCED = "forced"
    SHARP = "sharp"
    UNEXPLAINED = "unexplained"
    FEATURELESS = "featureless"


@dataclass(frozen=True, eq=False, kw_only=True)
class _Diagnosis:
    """What is found of any image.

    Attributes
    ----------
    untouched, repaired
        Pixels that are not evidence: those that come back as they were, and those that do not.
    kernel, field
        As it was given or estimated, in float64 on the CPU. If the blur varies over the frame,
        `field` is all of it, and `kernel` the central one.
    verdict, runners_up
        How the kernel was come by, and the estimates that lost to it, the best first.
    is_doubted
        Whether the kernel is to be doubted, as a photograph's blind estimate is.
    noise
        The equivalent white noise, as a fraction of full scale.
    fill_values
        Sample values that stand for a gap, though the file does not say so.
    remarks, warnings
        All this in words, and what the user should mend.
    """

    levels: Levels
    clipping: Clipping
    untouched: Bitmap
    repaired: Bitmap
    kernel: Tensor
    field: VaryingBlur | None = None
    verdict: Verdict = Verdict.GIVEN
    runners_up: list[Tensor] = dataclasses.field(default_factory=list)
    is_doubted: bool = False
    noise: float = 0.0
    fill_values: tuple[float, ...] = ()
    remarks: list[Message] = dataclasses.field(default_factory=list)
    warnings: list[Notice] = dataclasses.field(default_factory=list)

    def __str__(self) -> str:
        return "; ".join(map(str, self.remarks))

    @property
    def varying(self) -> VaryingBlur | RegionalBlur | None:
        """The whole blur, unless it is one kernel."""
        return self.field

    @cached_property
    def kernels(self) -> list[Tensor]:
        """The field's, or the only one."""
        return [self.kernel] if self.field is None else list(map(trimmed, self.field.kernels))


@dataclass(frozen=True, eq=False, kw_only=True)
class Photograph(_Diagnosis):
    """The diagnosis of a picture that is looked at.

    Attributes
    ----------
    regions
        The blur, if each region has its own. `kernel` is then a typical one.
    ground
        If the mask is of a moving subject, the still pixels that it takes in; no evidence either.
    kernel_scale
        The share of the kernel's size that the image bears out, and that is used.
    fringes
        Filters that give the colour fringes from the channels' mean, if the lens left any.
    noises
        One for each of the levels' groups of channels, at unit range.
    linear
        Whether the samples have a tone curve, and it was linear light that was blurred.
    reductions
        How many times smaller the image can be worked on, with nothing lost, under each kernel.
    has_label_channel
        Whether the image has one more channel than all this speaks of, which is to be kept.
    """

    regions: RegionalBlur | None = None
    ground: Bitmap | None = None
    kernel_scale: float = 1.0
    fringes: Tensor | None = None
    noises: list[Noise] = dataclasses.field(default_factory=list)
    linear: bool = False
    reductions: list[int] = dataclasses.field(default_factory=lambda: [1])
    has_label_channel: bool = False

    @property
    def is_blurred(self) -> bool:
        """Whether there is anything to restore."""
        is_sharp = self.regions is None and all(map(is_point, self.kernels))
        return not (self.levels.is_constant or is_sharp)

    @property
    def varying(self) -> VaryingBlur | RegionalBlur | None:
        return self.regions or self.field

    @property
    def is_rough(self) -> bool:
        """Whether the kernel is an estimate, and the image shows that it is not exact."""
        return self.is_doubted and any(noise.kernel_error.any() for noise in self.noises)

    def marked(self, image: Raster) -> Raster:
        """With the gaps that were found in it."""
        return image.with_gaps_at(self.fill_values)

    def observation(self, image: Raster) -> Observation:
        """A `marked` image as evidence."""
        ignored = self.untouched | self.repaired | (self.ground or self.untouched)
        return Observation(image, self.levels, self.clipping, ignored, fringes=self.fringes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement(_Diagnosis):
    """The diagnosis of samples that count light.

    Attributes
    ----------
    photons, background, diffuse
        How they count it, what they are where the scene is dark, and what stars lie on.
    spans
        As for `Raster`, if the image is padded.
    recorded_share, depth_step
        The share of the kernel's light that stands for one unit of the result; and the distance
        between planes, in pixels.
    iterations, is_at_limit
        When Richardson–Lucy is to stop, and whether it was still improving then.
    has_points, has_subpixel_points
        Whether it shows stars or beads; and whether those lie between the pixels.
    """

    photons: PhotonTransfer
    background: Background
    diffuse: DiffuseLight | None = None
    spans: NDArray[np.int_] | None = None
    recorded_share: float = 1.0
    depth_step: float = 1.0
    iterations: int = 0
    is_at_limit: bool = False
    has_points: bool = False
    has_subpixel_points: bool = False

    @property
    def is_blurred(self) -> bool:
        """Whether there is anything to restore. Even a flat image has a background."""
        return self.kernel.numel() > 1 or self.verdict is Verdict.GIVEN

    def marked(self, image: Raster) -> Raster:
        """With the gaps that were found in it."""
        return replace(image.with_gaps_at(self.fill_values), spans=self.spans)

    def observation(self, image: Raster) -> Observation:
        """A `marked` image as evidence."""
        inside = image if self.spans is None else replace(image, spans=with_rim(self.spans))
        parts = self.levels, self.clipping, self.untouched | self.repaired, self.background
        return Observation(inside, *parts, diffuse=self.diffuse)


Diagnosis = Photograph | Measurement
