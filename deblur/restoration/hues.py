"""Take out the rim of the opposite hue that a wrong kernel leaves beside a vivid colour.

Beside red, red undershoots and green is left. So a channel is raised where it ends lower than the
blurred picture is anywhere near, both in itself and against another channel. A true colour may do
that too, but it explains the picture, and such a rim leaves a residual.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from deblur.formation.neighbourhoods import dilated

_CELL = 8  # Pixels over which colours and residuals are averaged.
# A cell's residual, as a share of the range: where mending begins, and is full. Noise leaves less.
_MISFIT = 0.005, 0.015


def without_false_hues(observed: Tensor, restored: Tensor, residual: Tensor, reach: int) -> Tensor:
    """For ``(3, H, W)`` pictures of unit range, under a kernel that reaches so many pixels."""
    (height, width), near = observed.shape[1:], 1 + reach // _CELL

    def at_pixels(cells: Tensor) -> Tensor:
        return interpolate(cells, scale_factor=_CELL, mode="bilinear")[..., :height, :width]

    def excesses(image: Tensor) -> Tensor:
        """Of each channel: over the two others, and over black."""
        return torch.stack((image - image.roll(1, 0), image - image.roll(-1, 0), image))

    misfit = dilated(avg_pool2d(residual, _CELL, ceil_mode=True).abs_(), near // 2)
    share = ((misfit - _MISFIT[0]) / (_MISFIT[1] - _MISFIT[0])).clamp_(0, 1)
    if not share.any():
        return restored
    least = -dilated(-excesses(avg_pool2d(observed, _CELL, ceil_mode=True)), near)
    lacks = at_pixels(least) - (found := excesses(restored))
    # Only a hue that is reversed is false: the dark beside a lamp has none.
    reversed_hues = lacks[:2].minimum(-2 * found[:2]).amax(0)
    # The other channels may have overshot by as much as this one undershot.
    lack = reversed_hues.minimum(2 * lacks[2]).relu_()
    return restored.addcmul(lack, at_pixels(share[None])[0])
