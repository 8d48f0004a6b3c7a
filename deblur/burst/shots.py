"""One window of one frame, and what is estimated of that frame from a scene of the window."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from deblur.burst.agreement import stillness
from deblur.burst.frames import Frame, scaling, translation
from deblur.burst.registration import aligned, band_passed
from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.kernel_fit import fit_to_residual
from deblur.diagnosis.blind.linear import with_kernels
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.neighbourhoods import box_mean
from deblur.formation.raster import Window
from deblur.formation.tone import Curve

LEAST_NOISE = 0.001  # Of the range: what rounding to 8 bits leaves.
_FAINT = 0.01  # Of a kernel's typical value; less is noise in its estimate.
_ISLAND = 0.01  # Of a kernel's light; less, apart from the trail, is noise too.


@dataclass(frozen=True, eq=False)
class View:
    """A `window` of the reference, `reduction` times smaller, in grey from `black` over `span`."""

    window: Window
    reduction: int
    black: float
    span: float
    curve: Curve | None

    def posed(self, frame: Frame, kernel: Tensor) -> Deconvolution:
        """What the frame shows there, under a ``(1, 1, S, S)`` kernel."""
        image, is_covered = frame.read(self.window, self.reduction)
        grey = (image.mean(0).float()[None, None] - self.black) / self.span
        evidence = Evidence.of(grey, unknown=~is_covered[None, None])
        curve = self.curve and replace(self.curve, black=self.black, span=self.span)
        return Deconvolution.of(
            grey, kernel.to(grey), LEAST_NOISE, circular=False, evidence=evidence, curve=curve
        )


@dataclass(frozen=True, eq=False)
class Shot:
    """`problem` holds the frame's view under `kernel`. Scenes lie on that problem's canvas."""

    frame: Frame
    view: View
    kernel: Tensor
    problem: Deconvolution

    @classmethod
    def of(cls, frame: Frame, view: View, kernel: Tensor) -> Self:
        """Read the frame."""
        return cls(frame, view, kernel, view.posed(frame, kernel))

    @property
    def known(self) -> Tensor:
        """1 at the pixels of the canvas that the frame recorded, and else 0."""
        assert self.problem.evidence is not None
        return self.problem.evidence.weight

    def fitted(self, scene: Tensor, is_rough: bool = False) -> Self:
        """With the kernel that best takes `scene` to the frame. A rough one is not yet pruned."""
        kernel = fit_to_residual(
            self.problem if is_rough else self.still(scene), scene, self.kernel
        )
        smooth, typical = support.smoothed(kernel, 0.6)
        is_kept = smooth > (0 if is_rough else _FAINT) * typical
        kernel = support.pruned(kernel[0, 0], is_kept[0, 0], _ISLAND)[None, None]
        return replace(self, kernel=kernel, problem=with_kernels(self.problem, kernel))

    def registered(self, scene: Tensor) -> Self:
        """In geometry and exposure, against the scene under its own blur: like with like."""
        problem, view = self.problem, self.view
        model = problem.crop(problem.blur(scene))[0, 0]
        image = problem.crop(problem.completed_by(scene).observation)[0, 0]
        start = translation(0, 0)
        found, _ = aligned(band_passed(model), band_passed(image), start, is_projective=True)
        scale = scaling(view.reduction, view.window[0][0], view.window[1][0])
        frame = self.frame.moved(scale @ found @ scale.inverse())
        return self.of(frame, view, self.kernel)

    def residuals(self, scene: Tensor) -> tuple[Tensor, Tensor]:
        """And where they count: on recorded pixels whose light came from inside the window."""
        problem = self.problem
        problem.crop(inside := torch.zeros_like(scene)).fill_(1)
        weight = self.known * (replace(problem, curve=None).blur(inside) > 0.99)
        return (problem.observation - problem.blur(scene)) * weight, weight

    def error(self, scene: Tensor) -> float:
        """The mean size of the residuals' detail."""
        residuals, weight = self.residuals(scene)
        detail = (residuals - box_mean(residuals, 15)) * weight
        return max(LEAST_NOISE / 10, float(detail.abs().sum() / weight.sum().clamp_min(1)))

    def still(self, scene: Tensor) -> Deconvolution:
        """The problem without what has moved."""
        residuals, weight = self.residuals(scene)
        is_still = stillness(residuals, misfit_of(residuals, weight)) > 0.5
        return replace(self.problem, evidence=Evidence(self.known * is_still))


def misfit_of(residuals: Tensor, weight: Tensor) -> float:
    """A robust deviation, without the shading that exposures differ by."""
    detail = (residuals - box_mean(residuals, 9)).abs()[weight > 0][::3]
    return max(LEAST_NOISE, float(detail.quantile(0.8)) / 1.28) if len(detail) else 1.0
