"""What is known of an image before anything is estimated."""

from dataclasses import dataclass, field
from enum import Flag, auto
from functools import cached_property
from typing import Any, Self

from numpy.typing import NDArray

from deblur.diagnosis.psf.given import GivenBlur
from deblur.ground.errors import InputError
from deblur.ground.notices import Kind, Notice
from deblur.ground.options import Options
from deblur.priors.method import Method
from deblur.priors.registry import Prior, is_prior_ignored, method_for


class Search(Flag):
    """What a blind estimate looks for: one blur over the frame, and a motion for each region."""

    FRAME = auto()
    MOTION = auto()


@dataclass(frozen=True, eq=False)
class Given:
    """The user's `options`, which never change, and what they come to for one image.

    Attributes
    ----------
    blur, mask, background, prior
        What the options name, with its files read. `split` gives each image its own share.
    gain, iterations
        As the options have them, or as the frames of a series share them.
    linear
        Whether linear light was blurred, if the options or the file say.
    is_measurement
        Whether the image's numbers count, as `recognition` decides.
    search
        What an estimate may find.
    """

    options: Options
    blur: GivenBlur = field(default_factory=GivenBlur)
    mask: NDArray[Any] | None = None
    background: float | NDArray[Any] | None = None
    prior: Prior | None = None
    gain: float | None = None
    iterations: int | None = None
    linear: bool | None = None
    is_measurement: bool = False
    search: Search = Search.FRAME | Search.MOTION

    @classmethod
    def of(cls, options: Options, **read: Any) -> Self:
        """From the options, and whatever was `read` of their files."""
        names = "mask", "background", "prior", "gain", "iterations", "linear"
        return cls(options, **({name: getattr(options, name) for name in names} | read))

    @cached_property
    def method(self) -> Method:
        """The one that restores it."""
        return method_for(self.prior, self.options.solver, self.is_measurement)

    @property
    def is_counted(self) -> bool:
        """Whether the samples are light on a background. A photograph's may be too."""
        return self.is_measurement or self.options.is_poisson

    @property
    def result_type(self) -> str:
        """One of `DTYPES`, or "float" for the input's own if that is one, and else float32."""
        return self.options.dtype or ("float" if self.is_counted else "same")

    @property
    def warnings(self) -> list[Notice]:
        """Of what was given, whatever the image."""
        is_ignored = is_prior_ignored(self.prior, self.options.solver)
        return [*self.blur.warnings, *[Notice(Kind.PRIOR_IGNORED)] * is_ignored]

    def require_volumes(self) -> None:
        """Refuse a method that cannot restore them."""
        if self.options.kind == "photograph":
            raise InputError("a volume is no photograph; give a 2-D kernel, or drop the kind")
        if not method_for(self.prior, self.options.solver, True).takes_volumes:
            raise InputError("that prior is for 2-D pictures; restore a volume with positive or tv")
