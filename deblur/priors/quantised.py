"""The packaged U-Net under dynamic int8 quantisation, which is faster than floats on x86.

A byte q stands for scale·(q − zero point), as in oneDNN's developer guide. Weights are symmetric
for each output channel. Activations stay within about the input's peak, which sets their scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from deblur.priors.unet import Features, Hints, UNet, as_correction

# Below the least peak the biases set the range; above the greatest, rounding exceeds the noise.
_LEAST_PEAK, _GREATEST_PEAK, _RANGE_PER_PEAK = 3.0, 18.0, 0.7
_ZERO_POINT, _TOP = 128, 255


@cache
def has_fast_integers() -> bool:
    """Whether torch has oneDNN's int8 convolutions here, and their accumulators do not saturate."""
    if not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return False
    weight = torch.zeros(16, 16, 3, 3, device="cpu")
    weight[:, ::2] = 1
    brightest = torch.ones_like(weight[:1])
    try:
        found = _Layer.of(weight, None).dequantised(_as_bytes(brightest.clone(), 1 / 127), 1 / 127)
    except (AttributeError, RuntimeError, TypeError):
        return False
    return torch.allclose(found, conv2d(brightest, weight, padding=1), rtol=1e-3)


def quantised_pass(unet: UNet, image: Tensor, level: Tensor, hints: Hints) -> Tensor | None:
    """What `unet` gives for one float32 image, or None if 8 bits are too few for its contrast."""
    features = Features.of(image, level, hints)
    ends = torch.stack([end for part in features for end in torch.aminmax(part)])
    peak = float(ends.abs().max().clamp_min(_LEAST_PEAK))
    if not peak < _GREATEST_PEAK:
        return None
    scale = _RANGE_PER_PEAK * peak / 127
    planes, _ = quantised_planes(unet, features, scale, hints.step)
    return as_correction(planes, image, level)


def quantised_planes(
    unet: UNet, features: Features, scale: float, step: int | None, memory: Sequence[Tensor] = ()
) -> tuple[Tensor, list[Tensor]]:
    """`UNet.planes`, with a memory of bytes at that `scale`. The features are spoilt."""
    inputs = Features(*(_as_bytes(part, scale) for part in features)).joined(_ZERO_POINT)
    head, tail = _ends(unet, step)

    def through(block: nn.Module, stream: Tensor) -> Tensor:
        hidden = _layer(block.first).applied(stream, scale, rectify=True)
        return _layer(block.second).add_to(stream, hidden, scale, rectified=True)

    def recalled(size: int, stream: Tensor) -> Tensor:
        return _layer(unet.recall[size]).add_to(stream, memory[size], scale) if memory else stream

    fine = through(unet.encoder, recalled(0, head.applied(inputs, scale)))
    coarse = recalled(1, _layer(unet.down).applied(fine, scale))
    for block in unet.middle:
        coarse = through(block, coarse)
    fine = _depth_to_space(_layer(unet.up).add_to(_space_to_depth(fine), coarse, scale))
    fine = through(unet.decoder, fine)
    return tail.dequantised(fine, scale), [fine, coarse]


@dataclass(frozen=True, eq=False)
class _Layer:
    """An int8 convolution. Activations have zero point 128; after a ReLU, 0 and half the scale."""

    packed: Tensor
    scales: Tensor
    bias: Tensor | None
    geometry: tuple[list[int], list[int], list[int], int]

    @classmethod
    def of(cls, weight: Tensor, bias: Tensor | None) -> Self:
        side = weight.shape[-1]
        geometry = [2 - side % 2] * 2, [(side - 1) // 2] * 2, [1, 1], 1
        # Without VNNI, the products of each two inputs are summed in 16 bits, and must fit there.
        pairs = weight[:, ::2] + weight[:, 1::2]
        scales = torch.cat((weight, pairs), 1).abs().amax((1, 2, 3)).clamp_min(1e-12) / 127
        whole = (weight / scales[:, None, None, None]).round().char().contiguous()
        packed = torch.ops.onednn.qconv_prepack(whole, scales, 1.0, _ZERO_POINT, *geometry, None)
        return cls(packed, scales, bias, geometry)

    def applied(self, values: Tensor, scale: float, *, rectify: bool = False) -> Tensor:
        output = (scale / 2, 0, None, "relu") if rectify else (scale, _ZERO_POINT, None, "none")
        return self._convolved(values, scale, output)

    def dequantised(self, values: Tensor, scale: float) -> Tensor:
        return self._convolved(values, scale, (1.0, 0, torch.float32, "none"))

    def add_to(
        self, total: Tensor, values: Tensor, scale: float, *, rectified: bool = False
    ) -> Tensor:
        coding = (scale / 2, 0) if rectified else (scale, _ZERO_POINT)
        summed: Tensor = torch.ops.onednn.qconv2d_pointwise.binary(
            *(values, *coding, *self._weights, total, self.bias, *self.geometry),
            *(scale, _ZERO_POINT, None, scale, _ZERO_POINT, "sum", None, None, [], None),
        )
        return summed

    def _convolved(self, values: Tensor, scale: float, output: tuple[object, ...]) -> Tensor:
        result: Tensor = torch.ops.onednn.qconv2d_pointwise(
            values, scale, _ZERO_POINT, *self._weights, self.bias, *self.geometry, *output, [], None
        )
        return result

    @property
    def _weights(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.packed, self.scales, torch.zeros_like(self.scales, dtype=torch.long)


@lru_cache(maxsize=128)
def _layer(module: nn.Conv2d | nn.ConvTranspose2d) -> _Layer:
    """A transposed convolution becomes a 1×1 one, with each 2×2 output block as channels."""
    if isinstance(module, nn.Conv2d):
        return _Layer.of(module.weight, module.bias)
    assert module.bias is not None
    weight = module.weight.permute(2, 3, 1, 0).flatten(0, 2)
    return _Layer.of(weight[..., None, None], module.bias.repeat(4))


@lru_cache(maxsize=16)
def _ends(unet: UNet, step: int | None) -> tuple[_Layer, _Layer]:
    head, tail = unet.ends(step)
    return _Layer.of(head, unet.head.bias), _Layer.of(tail, None)


def _as_bytes(values: Tensor, scale: float) -> Tensor:
    """`values` are spoilt. A plain cast takes thrice as long."""
    return values.mul_(1 / scale).add_(_ZERO_POINT + 0.5).clamp_(0, _TOP).short().byte()


def _space_to_depth(values: Tensor) -> Tensor:
    count, channels, height, width = values.shape
    pixels = values.permute(0, 2, 3, 1).reshape(count, height // 2, 2, width // 2, 2, channels)
    return pixels.transpose(2, 3).flatten(3).permute(0, 3, 1, 2)


def _depth_to_space(values: Tensor) -> Tensor:
    count, _, height, width = values.shape
    blocks = values.permute(0, 2, 3, 1).reshape(count, height, width, 2, 2, -1).transpose(2, 3)
    return blocks.reshape(count, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)
