"""What the networks of a blind estimate are made of."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

CELL = 8
"""They give one answer for each square of so many pixels."""

FEATURES = 64
_FINE, _MIDDLE, _FAINT_EDGE = 24, 48, 0.02


def layer(
    inputs: int, outputs: int, size: int = 3, stride: int = 1, dilation: int = 1
) -> nn.Sequential:
    """A convolution and its rectifier."""
    padding = dilation * (size - stride) // 2
    convolution = nn.Conv2d(inputs, outputs, size, stride, padding, dilation)
    return nn.Sequential(convolution, nn.ReLU(inplace=True))


class Backbone(nn.Module):
    """From planes of pixels to `FEATURES` for each cell; each dilation widens its sight."""

    def __init__(self, planes: int, dilations: tuple[int, ...]) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            layer(planes, _FINE, 4, stride=2),
            layer(_FINE, _FINE),
            layer(_FINE, _MIDDLE, 4, stride=2),
            layer(_MIDDLE, _MIDDLE),
            layer(_MIDDLE, FEATURES, 2, stride=2),
        )
        self.blocks = nn.ModuleList(layer(FEATURES, FEATURES, dilation=n) for n in dilations)

    def forward(self, *planes: Tensor) -> Tensor:
        stacked = torch.cat(planes, 1).contiguous(memory_format=torch.channels_last)
        features: Tensor = self.layers(stacked)
        for block in self.blocks:
            features = features + block(features)
        return features


def edges_of(pictures: Tensor) -> Tensor:
    """Differences down and along, with the faint ones brought out."""
    edges = pad(pictures.diff(dim=2), (0, 0, 0, 1)), pad(pictures.diff(dim=3), (0, 1))
    return compressed(torch.cat(edges, 1) / _FAINT_EDGE)


def compressed(values: Tensor) -> Tensor:
    """Linear up to about 1, and logarithmic beyond."""
    return values.abs().log1p().copysign(values)
