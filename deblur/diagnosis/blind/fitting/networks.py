"""The two small networks of the alternation: one predicts sharp edges, and one tidies a kernel.

They take the place of the shock filter or ℓ0 prior, the choice of salient edges and the pruning of
the kernel in Cho and Lee's (2009) scheme. As in Schuler et al. (2016), they are trained together
through the least-squares fit between them, on the error of the kernel.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle

from deblur.diagnosis.blind.backbone import layer

_PLANES = 8
_OUTPUTS = 4
_FINE, _MIDDLE, _COARSE = 24, 48, 64
_KERNEL_FEATURES = 24
_FAINT = 0.05  # The share of a kernel's typical value above which its inputs are logarithmic.


class EdgeNetwork(nn.Module):
    """A U-Net that gives a correction to the gradient, and two logits, for each pixel.

    If it `is_guided`, each round's deconvolution follows the edges that it gave in the last.
    """

    def __init__(self, is_guided: bool) -> None:
        super().__init__()
        self.is_guided = is_guided
        self.head = layer(_PLANES, _FINE, 4, stride=2)
        self.to_middle = nn.Sequential(layer(_FINE, _MIDDLE, 2, stride=2), layer(_MIDDLE, _MIDDLE))
        self.to_coarse = layer(_MIDDLE, _COARSE, 2, stride=2)
        self.coarse = layer(_COARSE, _COARSE)
        self.context = nn.Linear(_COARSE + 2, _COARSE)
        self.from_coarse = nn.ConvTranspose2d(_COARSE, _MIDDLE, 2, 2)
        self.middle = layer(_MIDDLE, _MIDDLE)
        self.from_middle = nn.ConvTranspose2d(_MIDDLE, _FINE, 2, 2)
        self.fine = layer(_FINE, _FINE)
        self.tail = nn.Conv2d(_FINE, 4 * _OUTPUTS, 3, padding=1)
        nn.init.zeros_(self.tail.weight)

    def forward(self, planes: Tensor, facts: Tensor) -> Tensor:
        """For ``(N, 8, H, W)`` planes whose sides are multiples of 8, and ``(N, 2)`` facts."""
        fine = self.head(planes.contiguous(memory_format=torch.channels_last))
        middle = self.to_middle(fine)
        coarse = self.to_coarse(middle)
        context = self.context(torch.cat((coarse.mean((2, 3)), facts), 1))
        coarse = coarse + self.coarse(coarse + context[..., None, None])
        middle = middle + self.middle(self.from_coarse(coarse).add_(middle))
        fine = fine + self.fine(self.from_middle(middle).add_(fine))
        return pixel_shuffle(self.tail(fine), 2).contiguous()


class KernelNetwork(nn.Module):
    """From a noisy least-squares kernel to one that is not negative and sums to 1.

    Attributes
    ----------
    damping
        The logs of that fit's weights on the step and on its gradient.
    """

    def __init__(self) -> None:
        super().__init__()
        self.damping = nn.Parameter(torch.tensor([-3.0, -3.0]))
        self.head = layer(4, _KERNEL_FEATURES)
        self.blocks = nn.ModuleList(
            layer(_KERNEL_FEATURES, _KERNEL_FEATURES, dilation=n) for n in (2, 4, 1)
        )
        self.context = nn.Linear(_KERNEL_FEATURES, _KERNEL_FEATURES)
        self.tail = nn.Conv2d(_KERNEL_FEATURES, 3, 1)
        nn.init.zeros_(self.tail.weight)

    def forward(self, former: Tensor, step: Tensor) -> Tensor:
        """Both are ``(N, 1, S, S)``."""
        fitted = former + step
        mean = (former + fitted.relu()).detach() / 2
        typical = _total(mean**3) / _total(mean**2)
        spread = step.detach().abs().flatten(1).median(1).values.view_as(typical)
        noise = (spread / typical + 1e-4).log().div(3).add(1).expand_as(step)
        both = torch.cat((fitted, former), 1).div(_FAINT * typical).asinh() / 2
        planes = torch.cat((both, step / typical, noise), 1)
        features = self.head(planes.contiguous(memory_format=torch.channels_last))
        features = features + self.context(features.amax((2, 3)))[..., None, None]
        for block in self.blocks:
            features = features + block(features)
        length, offset, gate = self.tail(features).split(1, 1)
        kernels = (fitted + length * step + _FAINT * typical * offset).relu() * (2 * gate).sigmoid()
        found: Tensor = kernels + 1e-9 * former
        return found / _total(found)


class FittingNetworks(nn.Module):
    """Both, as they are trained and stored. These are bold, and find a kernel from a point."""

    def __init__(self, is_guided: bool = False) -> None:
        super().__init__()
        self.edges = EdgeNetwork(is_guided)
        self.kernel = KernelNetwork()


class PolishingNetworks(FittingNetworks):
    """The same pair, trained on wide views to make exact a kernel that is nearly right."""

    def __init__(self) -> None:
        super().__init__(is_guided=True)


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2, 3), keepdim=True)
