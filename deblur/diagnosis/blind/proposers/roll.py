"""Find how a camera rolled, from patches all over the frame."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from deblur import kernels
from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.alternation import alternate
from deblur.diagnosis.blind.fitting.latent import LENS_SOFTNESS, l0_rounds, with_softness
from deblur.diagnosis.blind.fitting.pose_fit import PatchPoses
from deblur.diagnosis.blind.fitting.poses import Poses
from deblur.diagnosis.blind.fitting.refining import edge_cost
from deblur.diagnosis.blind.proposers.multistart import RATIO
from deblur.diagnosis.blind.proposers.steady_roll import best_path
from deblur.diagnosis.blind.scoring.scorer import gains_by_patch
from deblur.diagnosis.blind.view import Survey, View
from deblur.operators.varying import VaryingBlur

_SIDE, _SIDE_PER_KERNEL, _PATCHES, _SMALLEST_IMAGE = 112, 3, 5, 120
_STEP = 1.3  # Pixels by which neighbouring angles differ at a corner.
_LEVELS, _ROUNDS, _MARGIN, _NEW_ANGLES = 4, 4, 3, 2
_SALIENT_COST = 1.5e-3  # Of an edge, for each level of reduction.
# Decibels: the gain that leaves no strong roll to look for, and the lead that a roll needs.
_SETTLED, _LEAD = 3.0, 0.35
_SPRAWL = 1200  # Angles times pixels across. Beyond it a fit takes minutes, and has lost the path.
_LEAST_ROLL = 0.8  # Its deviation in pixels, at a corner.
# Neighbouring kernels of the result differ by this deviation, and blend over a third of a cell.
_NODE_GAP, _MOST_NODES, _SMALLEST_CELL, _CELLS_PER_NODE = 0.9, 7, 80, 3


@dataclass(frozen=True, eq=False)
class Roll:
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
        is_clear = poses.deviation * math.hypot(*survey.shape) / 2 / scale > _LEAST_ROLL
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
    """From coarse to fine, since no one kernel is near a strong roll; None if it sprawls."""
    levels = min(_LEVELS, int(math.log(min(survey.shape) / scale / _SMALLEST_IMAGE, RATIO)))
    poses = _starting(survey, support.resized(kernel, RATIO**-levels), scale * RATIO**levels, 1.2)
    for level in range(levels, -1, -1):
        if len(poses.shares) * poses.shares.shape[-1] > _SPRAWL:
            return None
        poses = _improved(*_patches(survey, poses, scale * RATIO**level), poses, level, thin=True)
        poses = poses.enlarged(RATIO) if level else poses
    return poses


def _improved(view: View, places: Tensor, poses: Poses, level: int, *, thin: bool) -> Poses:
    """Fit the poses to salient edges at a coarse level, and to the full residual at the finest."""
    poses, cost = poses.framed(_MARGIN, _NEW_ANGLES), max(_SALIENT_COST * level, edge_cost(view))
    side = poses.side_at(places) + 2
    *latents, last = l0_rounds(cost, _ROUNDS)
    latents.append(last if level else with_softness(last, LENS_SOFTNESS))
    thinnings = (_ROUNDS if level else _ROUNDS - 1) * thin
    model = PatchPoses(poses, poses, places, side, level > 0, thinnings)
    widest = kernels.centred(model.kernels, len(places), 1, side, side)
    return alternate(view.problem(widest, view.noise), model, latents).latest
