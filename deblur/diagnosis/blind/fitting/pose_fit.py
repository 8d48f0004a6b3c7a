"""Fit a camera's poses to patches from all over the frame."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting import kernel_fit
from deblur.diagnosis.blind.fitting.poses import Poses
from deblur.diagnosis.blind.fitting.refining import FAINT, MOMENTUM
from deblur.operators.fourier import from_spectrum
from deblur.problems.deconvolution import Deconvolution

_SALIENT_EDGES = 5  # In each direction, for each pixel of a kernel's side.
_SALIENT_FAINT = 0.03
_PATH_REACH = 2.5  # Pixels within which poses are drawn onto one line.


@dataclass(frozen=True, eq=False)
class PatchPoses:
    """Poses as they show at `places`, in kernels of at most `side`; `ahead` has their momentum.

    They are fitted to salient edges or to the residual, and thinned to a path so many more times.
    """

    latest: Poses
    ahead: Poses
    places: Tensor
    side: int
    is_salient: bool
    thinnings: int

    @property
    def kernels(self) -> Tensor:
        """One for each patch."""
        return self.ahead.kernels_at(self.places)

    def fitted(self, problem: Deconvolution, scene: Tensor) -> Self:
        """To all the patches at once."""
        if self.is_salient:
            counts = scene.new_full((len(scene),), _SALIENT_EDGES * self.side)
            equations = kernel_fit.salient_equations(problem, scene, self.side, counts)
        else:
            equations = kernel_fit.residual_equations(problem, scene, self.side)
        poses = self._solved(*equations)
        poses = poses.thinned(_PATH_REACH) if self.thinnings > 0 else poses
        shares = poses.shares.lerp(self.latest.shares, 0 if self.is_salient else -MOMENTUM).relu_()
        ahead = replace(poses, shares=shares / shares.sum())
        return replace(self, latest=poses, ahead=ahead, thinnings=self.thinnings - 1)

    def _solved(self, gram: Tensor, target: Tensor) -> Poses:
        """Join the patches' normal equations, which couple the angles at each frequency."""
        poses, canvas, size = self.ahead, (gram.shape[-2],) * 2, self.ahead.shares.shape[-1]
        # A patch with few edges counts for less, but one with harsh edges must not decide alone.
        energy = gram.mean((1, 2, 3), keepdim=True)
        weight = 1 / (energy + energy.mean() + 1e-12)
        weight = weight / (weight * energy).sum().clamp_min(1e-12)
        shifts = poses.shifts(self.places.to(gram), target.shape[-1], canvas[0])
        right_side = (shifts.conj() * torch.fft.rfft2(weight * target, s=canvas)).sum(0)
        gram = weight * gram + kernel_fit.roughness(gram) / len(gram)
        by_frequency = shifts.flatten(2).permute(2, 0, 1)
        normal = by_frequency.mH @ (by_frequency * gram.flatten(1).T[..., None])
        bound = normal.abs().sum(2).amax()
        normal = (normal / bound).permute(1, 2, 0).unflatten(2, shifts.shape[2:]).contiguous()
        stray = kernel_fit.stray_cost(poses.shares).to(gram)
        push = (from_spectrum(right_side, canvas)[:, :size, :size] - stray) / bound

        def descend(shares: Tensor) -> Tensor:
            bent = (normal * torch.fft.rfft2(shares, s=canvas)).sum(1)
            return shares - from_spectrum(bent, canvas)[:, :size, :size] + push

        shares = kernel_fit.non_negative(descend, poses.shares.to(gram)).cpu()
        smooth, typical = support.smoothed(shares, 0.6)
        shares = shares * (smooth > (_SALIENT_FAINT if self.is_salient else FAINT) * typical)
        return replace(poses, shares=shares / shares.sum()) if shares.any() else poses
