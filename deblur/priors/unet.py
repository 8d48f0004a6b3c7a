"""The learned prior's denoiser: a two-level residual U-Net at half resolution."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, pixel_shuffle, pixel_unshuffle

GRID = 4  # It halves an image twice, so sides are multiples of this.
_FINE, _COARSE, _MIDDLE_BLOCKS = 48, 96, 3
_PLANES = 12  # Three channels, each as four half-size planes.
_INPUTS = 2 * _PLANES + 2
_TYPICAL_LEVEL = 0.07


class UNet(nn.Module):
    """Estimate the correction that removes noise from luminance and, if present, two colours.

    It sees local contrast only, never brightness. Each of `steps` deblurring steps adds its own
    adjustment to the first and last layer.
    """

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.head = nn.Conv2d(_INPUTS, _FINE, 3, padding=1)
        # Plain denoising has no change to show, so it must find these weights at rest.
        nn.init.zeros_(self.head.weight[:, _PLANES : 2 * _PLANES])
        self.encoder = _Residual(_FINE)
        self.down = nn.Conv2d(_FINE, _COARSE, 2, stride=2)
        self.middle = nn.Sequential(*(_Residual(_COARSE) for _ in range(_MIDDLE_BLOCKS)))
        self.up = nn.ConvTranspose2d(_COARSE, _FINE, 2, stride=2)
        self.decoder = _Residual(_FINE)
        self.tail = _silent(_FINE, _PLANES)
        self.step_heads = nn.ParameterList(torch.zeros_like(self.head.weight) for _ in range(steps))
        self.step_tails = nn.ParameterList(torch.zeros_like(self.tail.weight) for _ in range(steps))

    def forward(
        self, image: Tensor, level: Tensor, step: int | None = None, change: Tensor | None = None
    ) -> Tensor:
        """The correction to ``(N, 1 or 3, H, W)`` images with noise of ``(N, 1, 1, 1)`` `level`.

        A deblurring `step` also passes the `change` that its fit to the data has just made.
        """
        head, tail = self.head.weight, self.tail.weight
        if step is not None:
            head, tail = head + self.step_heads[step], tail + self.step_tails[step]
        fine = self.encoder(conv2d(_features(image, level, change), head, self.head.bias, 1, 1))
        fine = self.decoder(self.up(self.middle(self.down(fine))).add_(fine))
        planes = conv2d(fine, tail, padding=1)[:, : 4 * image.shape[1]]
        return level * pixel_shuffle(planes.to(image.dtype).contiguous(), 2)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = _silent(width, width)

    def forward(self, features: Tensor) -> Tensor:
        change: Tensor = self.second(self.first(features).relu_())
        return change.add_(features)


def _silent(inputs: int, outputs: int) -> nn.Conv2d:
    """A layer that starts at zero, so that an untrained network leaves the image alone."""
    layer = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    nn.init.zeros_(layer.weight)
    return layer


def _features(image: Tensor, level: Tensor, change: Tensor | None) -> Tensor:
    """Half-size planes, channels last: contrast, change, level, and whether there is colour."""
    blocks = pixel_unshuffle(image, 2).unflatten(1, (-1, 4))
    count, channels, _, height, width = blocks.shape
    local_mean = avg_pool2d(blocks.mean(2), 3, 1, 1, count_include_pad=False)
    features = image.new_zeros(count, height, width, _INPUTS, dtype=torch.float32)
    features = features.permute(0, 3, 1, 2)
    # Contrast grows more slowly than the noise in it, and this keeps it near 1 at every level.
    contrast = (blocks - local_mean[:, :, None]).flatten(1, 2) / (1.5 * level**0.7)
    features[:, : 4 * channels] = contrast
    if change is not None:
        features[:, _PLANES : _PLANES + 4 * channels] = pixel_unshuffle(change, 2) / (2 * level)
    features[:, -2:-1] = (level / _TYPICAL_LEVEL).log() / 2
    features[:, -1] = channels == 3
    return features
