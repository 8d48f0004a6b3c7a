"""The learned prior's network: a two-level U-Net that remembers its earlier steps."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad, pixel_shuffle, pixel_unshuffle

from deblur.operators.gradient import gradient_power
from deblur.problems.data_fit import DataFit
from deblur.problems.deconvolution import Deconvolution

STEPS = 8
_FINE, _COARSE = 48, 64
_TYPICAL_NOISE = 0.01
# Corrections are smaller than the image's own detail by about this factor.
_CORRECTION_SCALE = 0.25
_FIRST_FILL_STEPS, _FILL_STEPS = 6, 2

Memory = tuple[Tensor, Tensor]


class Network(nn.Module):
    """Alternate a fit to the data with a learned correction, `STEPS` times.

    The steps share the body of the U-Net and hand its features on. Each has its own first and
    last layer and its own weight on the data. One network serves grey and colour, as luminance
    with or without two colour differences. It sees local contrast only, never brightness.
    """

    def __init__(self) -> None:
        super().__init__()
        self.heads = nn.ModuleList(nn.Conv2d(26, _FINE, 3, padding=1) for _ in range(STEPS))
        self.encoder = _Residual(_FINE)
        self.down = nn.Conv2d(_FINE, _COARSE, 2, stride=2)
        self.middle = nn.Sequential(_Residual(_COARSE), _Residual(_COARSE))
        self.up = nn.ConvTranspose2d(_COARSE, _FINE, 2, stride=2)
        self.decoder = _Residual(_FINE)
        self.tails = nn.ModuleList(_silent(_FINE, 12) for _ in range(STEPS))
        # For each step, log weights on the image and its gradient, each an affine function of
        # the log noise and of whether there is colour.
        stiffness = torch.zeros(STEPS, 2, 3)
        stiffness[:, 0, 0] = torch.linspace(math.log(6e-4), math.log(0.07), STEPS)
        stiffness[:, 1, 0] = torch.linspace(math.log(8e-3), math.log(0.02), STEPS)
        stiffness[:, :, 1] = 1.35
        self.stiffness = nn.Parameter(stiffness)

    def unroll(
        self, problem: Deconvolution, *, bfloat16: bool, start: Tensor | None = None, held: int = 0
    ) -> Iterator[Tensor]:
        """Yield the scene after each step, for ``(N, 1 or 3, H, W)`` images of about unit range.

        It begins at `start`, or else the observation. For the first `held` steps,
        the guess at the unknown pixels is left as it is.
        """
        scene, fit = problem.observation if start is None else start, DataFit(problem)
        noise = problem.noise.expand(len(scene), 1, 1, 1)
        log_noise = (noise / _TYPICAL_NOISE).log()
        colour = torch.full_like(noise, scene.shape[1] == 3)
        conditions = torch.cat((log_noise / 2, colour), 1)
        scale = noise.sqrt()
        roughness = gradient_power(scene)
        memory = None
        for step in range(STEPS):
            flat, rough = (
                (base + by_noise * log_noise + by_colour * colour).exp()
                for base, by_noise, by_colour in self.stiffness[step]
            )
            stiffness = flat + rough * roughness
            pull = stiffness * torch.fft.rfft2(scene)
            fill_steps = 0 if step < held else _FILL_STEPS if step else _FIRST_FILL_STEPS
            fitted = fit(pull, stiffness, fill_steps)
            features = _encode(fitted / scale, (fitted - scene) / scale, conditions)
            with torch.autocast(scene.device.type, torch.bfloat16, enabled=bfloat16):
                output, memory = self(features.float(), step, memory)
            scene = torch.addcmul(fitted, _CORRECTION_SCALE * scale, _decode(output, fitted))
            yield scene

    def forward(self, features: Tensor, step: int, memory: Memory | None) -> tuple[Tensor, Memory]:
        """One pass of the U-Net: its output, and the features to hand to the next step."""
        fine = self.heads[step](features)
        fine = self.encoder(fine if memory is None else fine.add(memory[0], alpha=0.5))
        coarse = self.down(fine)
        coarse = self.middle(coarse if memory is None else coarse.add(memory[1], alpha=0.5))
        fine = self.decoder(fine + self.up(coarse))
        return self.tails[step](fine), (fine, coarse)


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


def _encode(image: Tensor, change: Tensor, conditions: Tensor) -> Tensor:
    """Half-size planes: local contrast, what the fit just changed, and the conditions."""
    image, change = _split(image), _split(change)
    blocks = image.unflatten(1, (-1, 4))
    local_mean = avg_pool2d(blocks.mean(2), 3, 1, 1, count_include_pad=False)
    count, planes, height, width = image.shape
    features = image.new_zeros(count, height, width, 26).permute(0, 3, 1, 2)
    features[:, :planes] = (blocks - local_mean[:, :, None]).flatten(1, 2)
    features[:, 12 : 12 + planes] = change / _CORRECTION_SCALE
    features[:, 24:] = conditions
    return features


def _split(image: Tensor) -> Tensor:
    """Luminance and colour differences, each as four half-size planes."""
    if image.shape[-2] % 4 or image.shape[-1] % 4:
        image = pad(image, (0, -image.shape[-1] % 4, 0, -image.shape[-2] % 4), mode="replicate")
    if image.shape[1] == 3:
        image = _mix(image, _opponent_basis(image))
    return pixel_unshuffle(image, 2)


def _decode(output: Tensor, like: Tensor) -> Tensor:
    """The inverse of `_split`."""
    _, channels, height, width = like.shape
    image = pixel_shuffle(output[:, : 4 * channels].to(like.dtype).contiguous(), 2)
    if channels == 3:
        image = _mix(image, 3 * _opponent_basis(image).T)
    return image[..., :height, :width]


def _opponent_basis(like: Tensor) -> Tensor:
    """Orthogonal rows of equal length, the first of which takes the mean."""
    rows = like.new_tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]])
    return rows / (3 * rows.square().sum(1, keepdim=True)).sqrt()


def _mix(image: Tensor, matrix: Tensor) -> Tensor:
    return torch.bmm(matrix.expand(len(image), 3, 3), image.flatten(2)).view_as(image)
