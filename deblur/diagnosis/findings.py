"""What a diagnosis hands to a restoration."""

import dataclasses
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.counts.background import Background, DiffuseLight
from deblur.diagnosis.counts.photon_transfer import PhotonTransfer
from deblur.diagnosis.tone.clipping import Clipping
from deblur.diagnosis.tone.levels import Levels
from deblur.kernels import is_point, trimmed
from deblur.notices import Message, Notice
from deblur.operators.varying import VaryingBlur
from deblur.problems.noise import Noise


class Verdict(StrEnum):
    """Where the kernel came from, or why there is none."""

    GIVEN = "given"
    FOUND = "found"
    FORCED = "forced"
    SHARP = "sharp"
    UNEXPLAINED = "unexplained"
    FEATURELESS = "featureless"


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagnosis:
    """What happened to an image. It holds no pixels, and serves any window of that image.

    Attributes
    ----------
    kept, repaired
        Pixels that are not evidence: those that come back as they were, and those that do not.
    ground
        If the mask is of a moving subject, the still pixels that it takes in; no evidence either.
    kernel
        As it was given or estimated, in float64 on the CPU; of a `field`, the central one.
    field
        The blur, if it varies over the frame.
    verdict, runners_up
        How the kernel was come by, and the estimates that lost to it, the best first.
    needs_verifying
        Whether each region's result is to be checked, as that of a blind estimate is.
    fringes
        Filters that give the colour fringes from the channels' mean, if the lens left any.
    kernel_scale
        The share of the kernel's size that the image bears out, and that is used.
    noises
        One for each of the levels' groups of channels, at unit range.
    noise
        The equivalent white noise, as a fraction of full scale.
    linear
        Whether the samples have a tone curve, and it was linear light that was blurred.
    reductions
        How many times smaller the image can be worked on, with nothing lost, under each kernel.
    fill_values
        Sample values that stand for a gap, though the file does not say so.
    spans
        As for `Raster`, if the image is padded.
    is_measurement
        Whether its numbers count. A photograph may be in photon counts too.
    diffuse, recorded_share
        For counts: the light that stars are not to ring below, and the share of the kernel's
        light that stands for one unit of the result.
    photons, background, has_point_sources, depth_step
        For counts: how its samples count light, what they are where the scene is dark,
        whether it shows stars or beads, and the distance between its planes, in pixels.
    iterations, hit_iteration_limit
        When Richardson–Lucy is to stop, and whether it was still improving at the limit.
    has_subpixel_points
        Whether points of light lie between the pixels, so that Richardson–Lucy must leave room.
    has_label_channel
        Whether the image has one more channel than all this speaks of, which is to be kept.
    remarks, warnings
        All this in words, and what the user should mend.
    """

    levels: Levels = dataclasses.field(repr=False)
    clipping: Clipping = dataclasses.field(repr=False)
    kept: Bitmap = dataclasses.field(repr=False)
    repaired: Bitmap = dataclasses.field(repr=False)
    ground: Bitmap | None = dataclasses.field(default=None, repr=False)
    kernel: Tensor = dataclasses.field(repr=False)
    field: VaryingBlur | None = None
    verdict: Verdict = Verdict.GIVEN
    runners_up: list[Tensor] = dataclasses.field(default_factory=list, repr=False)
    needs_verifying: bool = False
    fringes: Tensor | None = dataclasses.field(default=None, repr=False)
    kernel_scale: float = 1.0
    noises: list[Noise] = dataclasses.field(default_factory=list, repr=False)
    noise: float = 0.0
    linear: bool = False
    reductions: list[int] = dataclasses.field(default_factory=lambda: [1])
    fill_values: tuple[float, ...] = ()
    spans: NDArray[np.int_] | None = dataclasses.field(default=None, repr=False)
    is_measurement: bool = False
    diffuse: DiffuseLight | None = dataclasses.field(default=None, repr=False)
    recorded_share: float = 1.0
    photons: PhotonTransfer | None = None
    background: Background | None = dataclasses.field(default=None, repr=False)
    iterations: int = 0
    hit_iteration_limit: bool = False
    has_point_sources: bool = False
    has_subpixel_points: bool = False
    depth_step: float = 1.0
    has_label_channel: bool = False
    remarks: list[Message] = dataclasses.field(default_factory=list)
    warnings: list[Notice] = dataclasses.field(default_factory=list)

    def __str__(self) -> str:
        return "; ".join(map(str, self.remarks))

    @property
    def is_volume(self) -> bool:
        """Whether the raster's channels are planes."""
        return self.kernel.ndim == 3

    @property
    def is_rough(self) -> bool:
        """Whether the kernel is an estimate, and the image shows that it is not exact."""
        return self.needs_verifying and any(noise.kernel_error.any() for noise in self.noises)

    @property
    def is_blurred(self) -> bool:
        """Whether there is anything to restore."""
        if self.photons is not None:  # Even a flat image has a background to take away.
            return self.kernel.numel() > 1 or self.verdict is Verdict.GIVEN
        return not (self.levels.is_constant or all(map(is_point, self.kernels)))

    @cached_property
    def kernels(self) -> list[Tensor]:
        """The field's, or the only one."""
        return [self.kernel] if self.field is None else list(map(trimmed, self.field.kernels))
