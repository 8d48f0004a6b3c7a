"""Of data that came through a user's own operator: a first guess at the scene, and the noise."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, max_pool2d

from deblur.diagnosis.observation import filled
from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.vectors import noise_like
from deblur.ground.errors import InputError

_SEEN = 0.1  # Of the most that any pixel is seen, for its own value to be a guess.
_FLATTER_SHARE, _FEWEST_WINDOWS = 0.5, 100
_MAD_PER_SIGMA = 0.6745


def scene_like(operator: LinearOperator, data: Tensor) -> Tensor:
    """Aᵀb, if that is an image."""
    try:
        back = operator.adjoint(data)
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"the operator's adjoint cannot take data of shape {tuple(data.shape)}: {error}"
        ) from error
    if back.ndim < 2 or min(back.shape[-2:]) < 2:
        raise InputError(f"the operator acts on shape {tuple(back.shape)}, which is no image")
    if back.is_complex():
        raise InputError("a picture is real, so let the operator's adjoint return its real part")
    return back


def first_guess(operator: LinearOperator, data: Tensor) -> Tensor:
    """Aᵀb / AᵀA1, with the holes filled smoothly; zero if the operator does not see brightness."""
    back = scene_like(operator, data)
    coverage, probe = (
        operator.adjoint(operator(x)) for x in (torch.ones_like(back), noise_like(back, 0))
    )
    if coverage.max() < _SEEN * probe.std():
        return torch.zeros_like(back)
    is_seen = coverage > _SEEN * coverage.max()
    planes = (
        x.reshape(-1, *back.shape[-2:]) for x in ((back / coverage).where(is_seen, 0), is_seen)
    )
    return filled(*planes).reshape(back.shape)


def white_noise_in(operator: LinearOperator, data: Tensor, like: Tensor) -> float:
    """The median size of the finest detail, in the flatter windows that have no hole.

    The detail is Immerkær's (1996) second difference each way; among many holes, the first.
    """
    if data.ndim >= 2 and not data.is_complex():
        planes = data.reshape(-1, 1, *data.shape[-2:])
        holes = (operator(noise_like(like, 0)) == 0).reshape(planes.shape).to(planes)
        for taps in (planes.new_tensor([1, -2, 1]), planes.new_tensor([1, -1])):
            if min(planes.shape[2:]) < 2 * (side := len(taps)):
                continue
            is_whole = max_pool2d(holes, side, 1) == 0
            if is_whole.sum() < _FEWEST_WINDOWS:
                continue
            detail = conv2d(planes, (taps.outer(taps) / taps.square().sum())[None, None]).abs()
            slopes = sum(
                avg_pool2d(planes.diff(1, dim), box, 1).square()
                for dim, box in ((2, (side - 1, side)), (3, (side, side - 1)))
            )
            slopes = torch.as_tensor(slopes)[is_whole]
            is_flat = slopes <= slopes.kthvalue(int(_FLATTER_SHARE * len(slopes))).values
            return float(detail[is_whole][is_flat].median()) / _MAD_PER_SIGMA
    raise InputError("the noise of these data cannot be estimated; give it as noise=")
