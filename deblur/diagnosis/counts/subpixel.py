"""A star that lies between two pixels is shared between them, which adds up to ¼ to its variance.

Its model is then wider than its counts, and the fit makes up for that with a few percent too much
flux. As Magain, Courbin and Sohy (1998) advise, such a field is deconvolved by a slightly narrower
PSF, so that every star's image is one that the grid can hold.
"""

import torch
from torch import Tensor

from deblur.formation.deconvolution import Deconvolution

_MOST_SPREAD = 0.25  # The variance of a point halfway between two pixels. At random it is 1/6.
_TELLING_SPREAD = 1 / 12
_LEAST_SHARPNESS = 0.1  # Of a scene whose light is all in single pixels, for it to be of points.


def is_of_points(problem: Deconvolution, scene: Tensor) -> bool:
    """Whether most of a restored scene's energy is in single pixels."""
    sharp, blurred = (
        float(problem.crop(each).cpu().double().square().sum())
        for each in (scene, problem.blur(scene))
    )
    return sharp * float(problem.transfer_power.mean()) >= _LEAST_SHARPNESS * blurred


def has_subpixel_points(problem: Deconvolution, scene: Tensor) -> bool:
    """Whether the counts are narrower than the blur of a `scene` of points can be."""
    light, dims = problem.blur(scene), range(-len(problem.frame), 0)
    model = (light + problem.background).clamp_min(1e-3)
    weight = 1 / model if problem.evidence is None else problem.evidence.weight / model
    narrowing = torch.stack([_curvature(light, dim) for dim in dims]).sum(0) / -2
    matched, whole = (
        problem.crop(weight * narrowing * each).sum()
        for each in (problem.observation - model, narrowing)
    )
    return bool(matched > _TELLING_SPREAD * whole + whole.sqrt())


def leaving_room(kernel: Tensor) -> Tensor:
    """With that much less variance along each axis, as far as it stays positive."""
    total = kernel.sum()
    for dim in range(kernel.ndim):
        edged = torch.cat((kernel.narrow(dim, 0, 1), kernel, kernel.narrow(dim, -1, 1)), dim)
        kernel = kernel - _MOST_SPREAD / 2 * edged.diff(2, dim)
    return kernel.clamp_min(0) * (total / kernel.clamp_min(0).sum())


def _curvature(values: Tensor, dim: int) -> Tensor:
    return values.roll(1, dim) + values.roll(-1, dim) - 2 * values
