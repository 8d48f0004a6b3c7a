"""The blur that a user gives, in any of its forms, for any channel of an image."""

import inspect
import math
from dataclasses import dataclass, field
from typing import Self

from torch import Tensor

from deblur.diagnosis.psf.bead import exactly_centred
from deblur.feasibility.kernels import centred, normalised
from deblur.feasibility.operators.motion import MotionBlur
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.optics import Optics
from deblur.formation.raster import Raster
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.errors import InputError, require_between
from deblur.ground.limits import MAX_KERNEL_SIDE, require_kernel_within
from deblur.ground.notices import Kind, Notice
from deblur.ground.options import Voxel

_SMALLEST_LIGHT = 5
_MOST_ANISOTROPY = (
    300  # A step that is so many pixels, or so small a part of one, has a wrong unit.
)
_SAME_SPACING = 0.1  # Wide enough for rounded calibrations; a PSF is seldom known better.


@dataclass(frozen=True)
class Light:
    """A streak or star to take the kernel from: the centre and side of a square round it."""

    x: int
    y: int
    size: int = 61

    def __post_init__(self) -> None:
        require_between("the light's x and y", min(self.x, self.y), 0, allow_low=True)
        require_between("the light's size", self.size, _SMALLEST_LIGHT, allow_low=True)
        require_kernel_within(self.size, MAX_KERNEL_SIDE)

    @classmethod
    def parse(cls, spec: object) -> Self | None:
        """From ``"light:x=410,y=220,size=61"``; None for any other kind of kernel."""
        if not isinstance(spec, str) or not spec.strip().lower().startswith("light:"):
            return None
        try:
            pairs = [setting.split("=") for setting in spec.partition(":")[2].split(",")]
            numbers = {key.strip(): round(float(value)) for key, value in pairs}
            inspect.signature(cls).bind(**numbers)
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"cannot read kernel {spec!r}; write light:x=NUMBER,y=NUMBER,size=NUMBER"
            ) from None
        return cls(**numbers)


@dataclass(frozen=True)
class Stars:
    """The PSF is to be taken from the image's own stars or beads."""


Blur = Tensor | VaryingBlur | RegionalBlur | MotionBlur | Light | Stars
BlurSource = Blur | Optics


@dataclass(frozen=True, eq=False)
class GivenBlur:
    """One source for all channels, or one for each, or none; and what was done to them.

    `voxels` are those that the files of 3-D kernels state, after binning, by channel.
    `recorded` are the channels whose kernel is a recorded bead or star.
    `uncentred` are the kernels that had to be centred, as they were, by channel.
    `is_estimate` if their files say that they were found, and so are to be verified.
    """

    sources: tuple[BlurSource, ...] = ()
    warnings: tuple[Notice, ...] = ()
    voxels: dict[int, Voxel] = field(default_factory=dict)
    recorded: frozenset[int] = frozenset()
    uncentred: dict[int, Tensor] = field(default_factory=dict)
    is_estimate: bool = False

    @property
    def implies_measurement(self) -> bool:
        """Whether any is from a microscope's optics, or is to be taken from stars or beads."""
        return any(isinstance(source, Optics | Stars) for source in self.sources)

    @property
    def is_by_channel(self) -> bool:
        """Whether each channel has its own."""
        return len(self.sources) > 1

    def is_for_volumes(self, has_step: bool, is_stack: bool = False) -> bool:
        """Optics are 3-D if the distance between planes is known, and stars in any stack."""

        def is_deep(source: BlurSource) -> bool:
            if isinstance(source, Optics):
                return has_step or source.step is not None
            return (
                source.ndim == 3
                if isinstance(source, Tensor)
                else isinstance(source, Stars) and is_stack
            )

        kinds = set(map(is_deep, self.sources))
        if len(kinds) > 1:
            raise InputError("the channels' kernels must all be 2-D, or all 3-D")
        return True in kinds

    def require_channels(self, count: int) -> None:
        """Refuse an image that has more or fewer channels than there are kernels."""
        if self.is_by_channel and count != len(self.sources):
            raise InputError(
                f"there are kernels for {len(self.sources)} channels, but the image has {count}"
            )

    def for_image(self, image: Raster) -> tuple[Blur | None, float]:
        """Its blur, or None to estimate it; and the distance between its planes, in pixels."""
        index = image.channel if self.is_by_channel else 0
        source, (step, pixel) = self.sources[index] if self.sources else None, image.voxel
        if index in self.voxels:
            _require_alike(self.voxels[index], image.voxel)
        if isinstance(source, Optics):
            step, pixel = source.step or step, source.pixel or pixel
            if pixel is None:
                raise InputError(Notice(Kind.NO_VOXEL_SIZE))
            shape = image.samples.shape if image.is_volume else None
            source = source.psf(
                pixel, step if shape else None, shape and tuple(shape), image.aspect
            )
        if isinstance(source, Tensor) and index in self.recorded:
            source = exactly_centred(source)
        if isinstance(source, VaryingBlur) and len(source.kernels) == 1:
            source = source.kernels[0]
        depth_step = step / pixel if step and pixel and image.is_volume else 1.0
        if not 1 / _MOST_ANISOTROPY < depth_step < _MOST_ANISOTROPY:
            raise InputError(Notice(Kind.IMPLAUSIBLE_VOXEL, size=f"{step:g}×{pixel:g}×{pixel:g}"))
        return source, depth_step

    def recorded_share(self, image: Raster, kernel: Tensor) -> float:
        """Of a computed PSF, the light in as many planes as the stack has; of any other, 1.

        A widefield PSF has the same light in every plane, so its whole says only how deep it was
        computed. Scaled by this, a result holds the photons that the stack recorded.
        """
        if not (image.is_volume and any(isinstance(each, Optics) for each in self.sources)):
            return 1.0
        depth = min(len(kernel), len(image.samples))
        return float(centred(kernel, depth, *kernel.shape[1:]).sum() / kernel.sum())


def central_kernel(blur: Tensor | VaryingBlur | RegionalBlur) -> Tensor:
    """The one kernel that stands for a blur, summing to 1."""
    return blur if isinstance(blur, Tensor) else normalised(blur.central_kernel())


def _require_alike(kernel: Voxel, image: Voxel) -> None:
    for samples, own, wanted in zip(("planes", "pixels"), kernel, image, strict=True):
        if own and wanted and not math.isclose(own, wanted, rel_tol=_SAME_SPACING):
            is_finer = samples == "pixels" and own < wanted
            kind = Kind.PSF_FINER if is_finer else Kind.PSF_SPACED_OTHERWISE
            raise InputError(Notice(kind, samples=samples, own=own, wanted=wanted))
