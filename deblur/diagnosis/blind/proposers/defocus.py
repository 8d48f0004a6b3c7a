"""Missed focus: a map of radii from the blur map, with zero where the picture is sharp."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import adaptive_max_pool2d, pad

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.proposers.shapes import Shape, round_shape
from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.scoring.blur_map_network import STEPS_PER_OCTAVE, Kind
from deblur.diagnosis.blind.view import Survey
from deblur.feasibility import kernels
from deblur.feasibility.operators.varying import VaryingBlur

# The blur map also reads the softness that a scene has in focus; and too wide a disk does more harm
# than too narrow a one. The rim's softness is a share of the radius.
_SHARE, _SOFT_RIM = 0.86, 0.07
# Of the longer side: how far a reading speaks for its neighbours, and for blank parts.
_NEAR, _FAR, _BLANK = 0.025, 0.15, 0.03
_FARTHEST = 2.4  # A radius that is so many times the subject's is background, and meant.
_LAYER_RATIO, _MOST_LAYERS, _RARE = 1.2, 8, 0.01
_RADIUS_ERROR = 0.15  # The deviation of a reading's logarithm.
_UNLIKELY = 0.2  # Of the likeliest radius's chance. Less restores each cell under more disks.
_EVEN = 1.35  # Radii within this ratio may be one blur.
_MEASURED_RADIUS, _MEASURED_SIDE = 5.0, 512  # Pixels, at the scale at which rings are sought.


def propose_defocus(
    survey: Survey, blur_map: BlurMap, sharp: NDArray[np.bool_] | None = None
) -> list[Candidate]:
    """A map of disks; if that is even, also one disk or Gaussian.

    `sharp` marks cells, of any size, to leave alone.
    """
    blur_map = blur_map if sharp is None else blur_map.without(torch.from_numpy(sharp))
    radii = _smoothed(blur_map)
    low, middle, high = (blur_map.quantile(share, radii) for share in (0.15, 0.5, 0.85))
    even = []
    if not survey.is_whole or (sharp is None and high < _EVEN * low):
        scale = max(1.0, middle / _MEASURED_RADIUS)
        is_soft = blur_map.share_of(Kind.SOFTNESS) > blur_map.share_of(Kind.DEFOCUS)
        shape = round_shape(survey.view(_MEASURED_SIDE, scale), middle / scale, is_soft)
        if not survey.is_whole:
            return [(shape or Shape("defocus", _SHARE * middle / scale)).candidate(scale)]
        even = [shape.candidate(scale)] if shape else []
        if shape and shape.name == "softness":
            return even
    layers, weights, name = _layers(_SHARE * radii)
    if sharp is not None:
        spared = adaptive_max_pool2d(torch.from_numpy(sharp)[None].float(), radii.shape)
        layers, weights = [*layers, support.point()], torch.cat((weights * (1 - spared), spared))
        name += ", with sharp parts"
    field = VaryingBlur(list(map(kernels.normalised, layers)), weights, survey.shape)
    return [Candidate.varying(field, name, Source.DEFOCUS), *even]


def with_uncertain_radii(field: VaryingBlur) -> VaryingBlur:
    """Each cell's weight is shared among the disks that it may really have.

    Its restoration is then a posterior mean, in which the rings of too wide and too narrow a disk
    partly cancel.
    """
    widths = field.weights.new_tensor([kernels.widths(each)[1] for each in field.kernels])
    logs = widths.clamp_min(1e-3).log() / _RADIUS_ERROR
    chances = (-(logs[:, None] - logs).square() / 2).exp()
    chances *= chances > _UNLIKELY
    weights = torch.tensordot(chances / chances.sum(0), field.weights, 1)
    return VaryingBlur(list(field.kernels), weights, field.shape)


def _smoothed(blur_map: BlurMap) -> Tensor:
    """A weighted median about each cell, which a few wild readings cannot move."""
    steps = (STEPS_PER_OCTAVE * 2 * blur_map.radii.log2()).round().long()
    subject = blur_map.quantile(0.3)
    is_grain = (blur_map.radii < subject / _FARTHEST) & blur_map.is_faint
    weights = blur_map.weights * (blur_map.radii < _FARTHEST * subject) * ~is_grain
    least, longer = int(steps.min()), max(steps.shape)
    empty = torch.zeros(int(steps.max()) - least + 1, *steps.shape, device="cpu")
    votes = empty.scatter_(0, steps[None] - least, weights[None]).numpy()
    near, far = (
        ndimage.gaussian_filter(votes, max(2, share * longer), mode="constant", axes=(1, 2))
        for share in (_NEAR, _FAR)
    )
    far = far + 1e-3 * votes.mean((1, 2), keepdims=True) + 1e-20
    totals = (near + _BLANK * far / far.sum(0)).cumsum(0)
    median = ndimage.gaussian_filter((totals < 0.5 * totals[-1]).sum(0).astype(np.float32), 1.5)
    return torch.exp2((torch.from_numpy(median) + least) / (2 * STEPS_PER_OCTAVE))


def _layers(radii: Tensor) -> tuple[list[Tensor], Tensor, str]:
    """Disks at even ratios, and each one's weight in each cell."""
    logs = radii.clamp_min(1).log()
    low, high = float(logs.quantile(_RARE)), float(logs.quantile(1 - _RARE))
    count = max(2, min(_MOST_LAYERS, 1 + round((high - low) / math.log(_LAYER_RATIO))))
    places = ((logs - low) / max(high - low, 1e-6)).clamp(0, 1) * (count - 1)
    # Each cell takes its nearest disk, but for a band where two blend.
    gaps = (places - torch.arange(count, device="cpu")[:, None, None]).abs()
    sizes = np.exp(np.linspace(low, high, count))
    name = f"defocus of radius {sizes[0]:.3g} to {sizes[-1]:.3g}"
    return list(map(_lens, sizes)), (1.5 - 2 * gaps).clamp(0, 1), name


def _lens(radius: float) -> Tensor:
    """A disk with the soft rim that diffraction and aberrations give it."""
    width = _SOFT_RIM * radius
    disk = pad(kernels.disk(radius), [math.ceil(2 * width)] * 4).numpy()
    disk = ndimage.gaussian_filter(disk, width, mode="constant")
    return torch.from_numpy(disk / disk.sum()).float()
