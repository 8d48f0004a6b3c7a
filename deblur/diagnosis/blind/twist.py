"""Find how a camera twisted, from patches all over the frame."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from deblur import kernels
from deblur.diagnosis.blind import fitting, support
from deblur.diagnosis.blind.cartoon import cartoon, smooth_scene, with_kernels
from deblur.diagnosis.blind.judge import gains_by_patch
from deblur.diagnosis.blind.poses import Poses
from deblur.diagnosis.blind.refining import LENS_SOFTNESS, edge_cost, softened
from deblur.diagnosis.blind.search import RATIO
from deblur.diagnosis.blind.steady import best_path
from deblur.diagnosis.blind.view import Survey, View
from deblur.operators.fourier import from_spectrum
from deblur.operators.varying import VaryingBlur

_SIDE, _SIDE_PER_KERNEL, _PATCHES, _SMALLEST_IMAGE = 112, 3, 5, 120
_STEP = 1.3  # Pixels by which neighbouring angles differ at a corner.
_LEVELS, _ROUNDS, _MARGIN, _NEW_ANGLES = 4, 4, 3, 2
_BOLD_EDGES, _BOLD_COST, _BOLD_FAINT, _FAINT, _PATH_REACH, _MOMENTUM = (
    5,
    1.5e-3,
    0.03,
    0.01,
    2.5,
    0.5,
)
# Decibels: the gain that leaves no strong twist to look for, and the lead that a twist needs.
_SETTLED, _LEAD = 3.0, 0.35
_SPRAWL = 1200  # Angles times pixels across. Beyond it a fit takes minutes, and has lost the path.
_LEAST_TWIST = 0.8  # Its deviation in pixels, at a corner.
# Neighbouring kernels of the result differ by this deviation, and blend over a third of a cell.
_NODE_GAP, _MOST_NODES, _SMALLEST_CELL, _CELLS_PER_NODE = 0.9, 7, 80, 3


@dataclass(frozen=True, eq=False)
class Twist:
    """Poses for an image `scale` times smaller; their expected gain, and that over one kernel."""

    poses: Poses
    scale: float
    gain: float
    lead: float

    @classmethod
    def near(cls, survey: Survey, kernel: Tensor, scale: float) -> Self | None:
        """From one kernel at that scale; None if the image gives no evidence for more."""
        if min(survey.shape) / scale < max(2 * _SMALLEST_IMAGE, 4 * support.extent(kernel)):
            return None
        gentle = _starting(survey, kernel, scale, 0.6)
        view, places = _patches(survey, gentle, scale)
        poses = _improved(view, places, gentle, 0, thin=False)
        rivals = [kernel.expand(len(places), -1, -1), poses.kernels_at(places)[:, 0]]
        single, gain = gains_by_patch(view, rivals)
        if max(single, gain) < _SETTLED and (grown := _grown(survey, kernel, scale)):
            poses = best_path(*_patches(survey, grown, scale), poses, grown)
            (gain,) = gains_by_patch(view, [poses.kernels_at(places)[:, 0]])
        is_clear = poses.deviation * math.hypot(*survey.shape) / 2 / scale > _LEAST_TWIST
        return (
            cls(poses, scale, gain, gain - single) if is_clear and gain > single + _LEAD else None
        )

    def field(self, shape: tuple[int, int]) -> VaryingBlur:
        """Kernels on a grid over the whole image, at full size."""
        cell = self.scale * max(_SMALLEST_CELL, _NODE_GAP / self.poses.deviation)
        rows, columns = (max(2, min(_MOST_NODES, round(length / cell))) for length in shape)
        axes = ((torch.arange(n, device="cpu") + 0.5) / n - 0.5 for n in (rows, columns))
        places = torch.cartesian_prod(*axes) * torch.tensor(shape, device="cpu") / self.scale
        small = self.poses.framed(0, 0).kernels_at(places)[:, 0]
        shift = [-round(float(n)) for n in kernels.moments(small.mean(0))[0]]
        room = small.shape[-1] + 2 * max(map(abs, shift))
        moved = (kernels.centred(each, room, room).roll(shift, (0, 1)) for each in small)
        parts = [kernels.trimmed(kernels.normalised(support.resized(k, self.scale))) for k in moved]
        weights = torch.eye(rows * columns, device="cpu").view(-1, rows, columns)
        for dim in (1, 2):
            weights = weights.repeat_interleave(_CELLS_PER_NODE, dim)
        return VaryingBlur(parts, weights, shape)


def _starting(survey: Survey, kernel: Tensor, scale: float, spread: float) -> Poses:
    profile = torch.exp(-0.5 * (torch.arange(-2, 3, device="cpu") / spread) ** 2)
    shares = profile[:, None, None] * kernel.float()
    return Poses(shares / shares.sum(), _STEP * scale / (math.hypot(*survey.shape) / 2))


def _patches(survey: Survey, poses: Poses, scale: float) -> tuple[View, Tensor]:
    longest = _SIDE_PER_KERNEL * poses.framed(0, 0).shares.shape[-1]
    return survey.patches(
        round(max(longest, min(_SIDE, min(survey.shape) / scale / 2.5))), _PATCHES, scale
    )


def _grown(survey: Survey, kernel: Tensor, scale: float) -> Poses | None:
    """From coarse to fine, since no one kernel is near a strong twist; None if it sprawls."""
    levels = min(_LEVELS, int(math.log(min(survey.shape) / scale / _SMALLEST_IMAGE, RATIO)))
    poses = _starting(survey, support.resized(kernel, RATIO**-levels), scale * RATIO**levels, 1.2)
    for level in range(levels, -1, -1):
        if len(poses.shares) * poses.shares.shape[-1] > _SPRAWL:
            return None
        poses = _improved(*_patches(survey, poses, scale * RATIO**level), poses, level, thin=True)
        poses = poses.enlarged(RATIO) if level else poses
    return poses


def _improved(view: View, places: Tensor, poses: Poses, level: int, *, thin: bool) -> Poses:
    """Boldly at a coarse level, and exactly at the finest."""
    poses = ahead = poses.framed(_MARGIN, _NEW_ANGLES)
    side = poses.side_at(places) + 2
    problem = view.problem(
        kernels.centred(poses.kernels_at(places), len(places), 1, side, side), view.noise
    )
    for done in range(_ROUNDS):
        problem = with_kernels(problem, ahead.kernels_at(places))
        cost = max(_BOLD_COST * level, edge_cost(view)) * (2 - done / _ROUNDS)
        _, problem = smooth_scene(problem, 4 * cost, 1 if done else 3)
        scene = cartoon(problem, problem.observation.new_tensor(cost))
        if level:
            counts = torch.full((len(places),), _BOLD_EDGES * side, device="cpu")
            equations = fitting.bold_equations(problem, scene, side, counts)
        else:
            scene = softened(scene, LENS_SOFTNESS if done == _ROUNDS - 1 else 0)
            equations = fitting.exact_equations(problem, scene, side)
        former, poses = poses, _fitted(ahead, places, *equations, _BOLD_FAINT if level else _FAINT)
        if thin and (level or done < _ROUNDS - 1):
            poses = poses.thinned(_PATH_REACH)
        shares = poses.shares.lerp(former.shares, 0 if level else -_MOMENTUM).relu_()
        ahead = replace(poses, shares=shares / shares.sum())
    return poses


def _fitted(poses: Poses, places: Tensor, gram: Tensor, target: Tensor, faint: float) -> Poses:
    """Join the patches' normal equations, which couple the angles at each frequency."""
    canvas, size = (gram.shape[-2],) * 2, poses.shares.shape[-1]
    # A patch with few edges counts for less, but one with harsh edges must not decide alone.
    energy = gram.mean((1, 2, 3), keepdim=True)
    weight = 1 / (energy + energy.mean() + 1e-12)
    weight = weight / (weight * energy).sum().clamp_min(1e-12)
    shifts = poses.shifts(places, target.shape[-1], canvas[0])
    pull = (shifts.conj() * torch.fft.rfft2(weight * target, s=canvas)).sum(0)
    gram = weight * gram + fitting.roughness(canvas[0]) / len(places)
    by_frequency = shifts.flatten(2).permute(2, 0, 1)
    normal = by_frequency.mH @ (by_frequency * gram.flatten(1).T[..., None])
    bound = normal.abs().sum(2).amax()
    normal = (normal / bound).permute(1, 2, 0).unflatten(2, shifts.shape[2:]).contiguous()
    push = (from_spectrum(pull, canvas)[:, :size, :size] - fitting.stray_cost(poses.shares)) / bound

    def descend(shares: Tensor) -> Tensor:
        bent = (normal * torch.fft.rfft2(shares, s=canvas)).sum(1)
        return shares - from_spectrum(bent, canvas)[:, :size, :size] + push

    shares = fitting.non_negative(descend, poses.shares)
    smooth, typical = support.smoothed(shares, 0.6)
    shares = shares * (smooth > faint * typical)
    return replace(poses, shares=shares / shares.sum()) if shares.any() else poses
