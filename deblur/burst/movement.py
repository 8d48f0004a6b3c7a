"""Where a frame shows something that the scene does not: residuals far above their usual size."""

from torch import Tensor
from torch.nn.functional import pad

_MOVED = 4.0  # Usual sizes. Less would drop strong edges, where a kernel's error shows most.


def local_size(residuals: Tensor) -> Tensor:
    """The root mean square of ``(..., C, H, W)`` residuals, round each pixel."""
    squares = local_mean(residuals, 3).square().mean(-3, keepdim=True)
    return local_mean(squares, 7).clamp_min(0).sqrt()


def stillness(residuals: Tensor, usual: Tensor | float) -> Tensor:
    """From 1 down to 0, in and around where residuals are far above their `usual` size."""
    excess = (local_size(residuals) / (_MOVED * usual) - 1).clamp(0, 1)
    return 1 - (3 * local_mean(excess, 15)).clamp(0, 1)


def local_mean(images: Tensor, side: int) -> Tensor:
    """Over squares of an odd `side`, with zeros outside."""
    for dim in (-2, -1):
        total = pad(images.movedim(dim, -1), (side // 2 + 1, side // 2)).cumsum(-1)
        images = ((total[..., side:] - total[..., :-side]) / side).movedim(-1, dim)
    return images
