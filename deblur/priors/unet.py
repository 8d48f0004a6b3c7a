"""The learned prior's denoiser: a two-level residual U-Net at half resolution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from deblur.formation.neighbourhoods import local_mean

GRID = 4  # It halves an image twice, so sides are multiples of this.
_PLANES = 12  # Three channels, each as four half-size planes.
CONDITIONS = 3
# The high-passed image, its change, the noise level, a colour flag, the conditions, and `unseen`.
_INPUTS = 2 * _PLANES + 2 + CONDITIONS + 1
_TYPICAL_LEVEL = 0.07


@dataclass(frozen=True)
class Hints:
    """The denoiser's conditioning inputs at one unrolled step.

    Attributes
    ----------
    change
        The update made by the preceding data step.
    conditions
        ``(N, CONDITIONS, 1, 1)`` numbers that describe the blur and the noise.
    unseen
        The share of each pixel's light that falls on unobserved pixels.
    """

    step: int
    change: Tensor
    conditions: Tensor
    unseen: Tensor | None


class UNet(nn.Module):
    """Estimate the correction that removes noise from luminance and, if present, two colours.

    Its input is high-passed, so it ignores brightness. Each of the unrolled `steps` adds its own
    offset to the weights of the first and last layer. It is `width` features wide at half size and
    twice that at a quarter, where it has `depth` blocks. One that `recalls` takes in another's.
    """

    def __init__(self, steps: int, width: int = 48, depth: int = 3, recalls: bool = False) -> None:
        super().__init__()
        self.head = nn.Conv2d(_INPUTS, width, 3, padding=1)
        # Plain denoising has no conditioning inputs, so their weights start at zero.
        nn.init.zeros_(self.head.weight[:, _PLANES : 2 * _PLANES])
        nn.init.zeros_(self.head.weight[:, -1 - CONDITIONS :])
        self.encoder = Residual(width)
        self.down = nn.Conv2d(width, 2 * width, 2, stride=2)
        self.middle = nn.Sequential(*(Residual(2 * width) for _ in range(depth)))
        self.up = nn.ConvTranspose2d(2 * width, width, 2, stride=2)
        self.decoder = Residual(width)
        self.recall = nn.ModuleList(_zero_conv(n, n, 1) for n in (width, 2 * width) if recalls)
        self.tail = _zero_conv(width, _PLANES)
        self.step_heads = nn.ParameterList(torch.zeros_like(self.head.weight) for _ in range(steps))
        self.step_tails = nn.ParameterList(torch.zeros_like(self.tail.weight) for _ in range(steps))

    def forward(self, image: Tensor, level: Tensor, hints: Hints | None = None) -> Tensor:
        """The correction to ``(N, 1 or 3, H, W)`` images with noise of ``(N, 1, 1, 1)`` `level`."""
        step = None if hints is None else hints.step
        features = Features.of(image, level, hints).joined()
        return as_correction(self.planes(features, step)[0], image, level)

    def planes(
        self, features: Tensor, step: int | None, memory: Sequence[Tensor] = ()
    ) -> tuple[Tensor, list[Tensor]]:
        """The last layer's, and the last features of each size, as another's `memory`."""
        head, tail = self.ends(step)
        fine = conv2d(features, head, self.head.bias, 1, 1)
        fine = self.encoder(fine.add_(self.recall[0](memory[0])) if memory else fine)
        coarse = self.down(fine)
        coarse = self.middle(coarse.add_(self.recall[1](memory[1])) if memory else coarse)
        fine = self.decoder(self.up(coarse).add_(fine))
        return conv2d(fine, tail, padding=1), [fine, coarse]

    def ends(self, step: int | None) -> tuple[Tensor, Tensor]:
        """The weights of the first and last layer, for a deblurring step or for none."""
        head, tail = self.head.weight, self.tail.weight
        if step is None:
            return head, tail
        return head + self.step_heads[step], tail + self.step_tails[step]


class Residual(nn.Module):
    """A residual block: x + conv(ReLU(conv(x)))."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = _zero_conv(width, width)

    def forward(self, features: Tensor) -> Tensor:
        change: Tensor = self.second(self.first(features).relu_())
        return change.add_(features)


def _zero_conv(inputs: int, outputs: int, side: int = 3) -> nn.Conv2d:
    """A layer that starts at zero, so that an untrained network leaves the image alone."""
    layer = nn.Conv2d(inputs, outputs, side, padding=side // 2, bias=False)
    nn.init.zeros_(layer.weight)
    return layer


class Features(NamedTuple):
    """The inputs, each at its own size: two of the image's, numbers, and one of half that size."""

    detail: Tensor
    change: Tensor
    numbers: Tensor
    unseen: Tensor

    @classmethod
    def of(cls, image: Tensor, level: Tensor, hints: Hints | None) -> "Features":
        """As float32."""
        zero = image.new_zeros(len(image), 1, 1, 1)
        hints = hints or Hints(0, torch.zeros_like(image), zero.repeat(1, CONDITIONS, 1, 1), None)
        local = local_mean(_halved(image), 3)
        local = torch.stack((local, local), -1).flatten(-2)[..., None, :]
        # Contrast grows more slowly than the noise in it, and this keeps it near 1 at every level.
        detail = (image.unflatten(2, (-1, 2)) - local).flatten(2, 3) / (1.5 * level**0.7)
        log_level, is_colour = (level / _TYPICAL_LEVEL).log() / 2, image.shape[1] == 3
        numbers = torch.cat((zero + log_level, zero + is_colour, zero + hints.conditions), 1)
        unseen = zero if hints.unseen is None else _halved(hints.unseen)
        parts = detail, hints.change / (2 * level), numbers, unseen
        return cls(*(each.float() for each in parts))

    def joined(self, zero: int = 0) -> Tensor:
        """Pixel-unshuffled to half size, channels last. The colour that grey lacks is `zero`."""
        planes: list[Tensor] = []
        for part in (self.detail, self.change):
            rows = (row for channel in _blocks(part).unbind(1) for row in channel.unbind(1))
            planes += (plane for row in rows for plane in row.unbind(1))
            planes += [part.new_full((), zero)] * (_PLANES - 4 * part.shape[1])
        planes += (*self.numbers.unbind(1), self.unseen[:, 0])
        return torch.stack([each.expand_as(planes[0]) for each in planes], -1).permute(0, 3, 1, 2)


def as_correction(planes: Tensor, image: Tensor, level: Tensor) -> Tensor:
    """The last layer's half-size planes, at the size and scale of `image`."""
    correction = torch.empty_like(image, memory_format=torch.contiguous_format)
    _blocks(correction).copy_(planes[:, : 4 * image.shape[1]].unflatten(1, (-1, 2, 2)))
    return level * correction


def _blocks(image: Tensor) -> Tensor:
    """A view as ``(N, C, 2, 2, H/2, W/2)``. Copying it is faster than `pixel_unshuffle`."""
    pairs = torch.unflatten(image, 3, (-1, 2))
    return torch.unflatten(pairs, 2, (-1, 2)).permute(0, 1, 3, 5, 2, 4)


def _halved(image: Tensor) -> Tensor:
    """Faster than `avg_pool2d`."""
    rows = image[..., ::2, :] + image[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4
