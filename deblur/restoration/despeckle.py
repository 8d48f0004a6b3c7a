"""A switching 3×3 median filter for hot pixels that the camera smeared, and that would ring.

At full size they pass for detail, but after downsampling they are narrower than the PSF.
"""

from torch import Tensor
from torch.nn.functional import pad

from deblur.formation.neighbourhoods import dilated

_LEAST_REDUCTION = 3
_LEAST_HEIGHT = 0.012  # As a share of the span, beyond the local range of the median.
_KEPT_PEAK = 0.7  # The share of the PSF's peak that the median must preserve.


def despeckled(image: Tensor, kernel: Tensor, reduction: int) -> Tensor:
    """A ``(C, H, W)`` window of unit range, which like `kernel` is `reduction` times smaller."""
    if reduction < _LEAST_REDUCTION:
        return image
    if _median(pad(kernel, [1] * 4)[None]).max() < _KEPT_PEAK * kernel.max():
        return image
    smooth = _median(image)
    local_range = dilated(smooth, 1) + dilated(-smooth, 1)
    return image.where((image - smooth).abs() < _LEAST_HEIGHT + local_range, smooth)


def _median(image: Tensor) -> Tensor:
    """Of each 3×3 square."""
    squares = pad(image, [1] * 4, mode="replicate").unfold(1, 3, 1).unfold(2, 3, 1)
    return squares.flatten(-2).median(-1).values
