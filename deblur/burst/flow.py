"""Dense motion between frames, as ``(2, H, W)``: where each pixel of one lies in the other.

It is across and then down. A flow is kept smooth, or it would warp a sharp frame until that looked
like a blurred one.
"""

from collections.abc import Callable

import numpy as np
import torch
from skimage.registration import optical_flow_ilk
from torch import Tensor
from torch.nn.functional import grid_sample

from deblur.burst.frames import sampling_grid

Flow = Callable[[Tensor, Tensor], Tensor]
"""From two ``(H, W)`` greys of unit range, on the CPU."""

_RADIUS, _WARPS = 7, 5  # Of Lucas and Kanade's window, and at each level.
_SMOOTHNESS, _REFINEMENTS = 60.0, 10  # DIS's α, thrice its usual; and its iterations at each level.
_LEAST_SIDE = 64  # Pixels. DIS needs room for its pyramid.


def lucas_kanade(fixed: Tensor, moving: Tensor) -> Tensor:
    """Le Besnerais and Champagnat's (2005) iterative form, by scikit-image."""
    flow = optical_flow_ilk(fixed.numpy(), moving.numpy(), radius=_RADIUS, num_warp=_WARPS)
    return torch.from_numpy(flow).flip(0)


def inverse_search(fixed: Tensor, moving: Tensor) -> Tensor:
    """Kroeger et al.'s (2016) DIS, by OpenCV, which comes with the video extra."""
    import cv2

    search = cv2.DISOpticalFlow.create(cv2.DISOpticalFlow_PRESET_FAST)
    search.setFinestScale(0)
    search.setVariationalRefinementAlpha(_SMOOTHNESS)
    search.setVariationalRefinementIterations(_REFINEMENTS)
    room = [(0, max(0, _LEAST_SIDE - length)) for length in fixed.shape]
    first, second = (
        np.pad((255 * grey).clamp(0, 255).round().byte().numpy(), room, "edge")
        for grey in (fixed, moving)
    )
    flow = torch.from_numpy(search.calc(first, second, None))  # type: ignore[call-overload]
    return flow[: len(fixed), : fixed.shape[1]].permute(2, 0, 1)


def targets(flow: Tensor) -> tuple[Tensor, Tensor]:
    """The x and y that it leads to."""
    rows, columns = (torch.arange(length, device=flow.device) for length in flow.shape[1:])
    return flow[0] + columns, flow[1] + rows[:, None]


def warped(planes: Tensor, flow: Tensor) -> Tensor:
    """``(C, H, W)`` planes of the other frame, brought back along it; zero from outside."""
    grid = sampling_grid(*targets(flow), flow.shape[1:])
    return grid_sample(planes[None], grid[None], align_corners=False)[0]


def round_trip(forward: Tensor, backward: Tensor) -> Tensor:
    """How far from its start each pixel ends, in pixels. That is far where the other hides it."""
    back = warped(torch.cat((backward, torch.ones_like(backward[:1]))), forward)
    return torch.hypot(*(forward + back[:2])).where(back[2] > 0.99, torch.inf)
