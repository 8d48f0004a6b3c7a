"""The learned prior's network: fits to the data and passes of a U-Net, trained as one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from deblur.operators.gradient import gradient_power
from deblur.priors.unet import GRID, UNet
from deblur.problems.data_fit import DataFit
from deblur.problems.deconvolution import Deconvolution

STEPS = 8
_TYPICAL_NOISE = 0.01
_FIRST_FILL_STEPS, _FILL_STEPS = 6, 2
_OFFSETS = ((0, 0), (1, 3), (2, 1), (3, 2))


class Network(nn.Module):
    """Alternate a fit to the data with a denoising pass, `STEPS` times.

    Attributes
    ----------
    schedule
        For each step, the log of the denoiser's level and of the fit's weights on the image and
        its gradient, each an affine function of the log noise and of whether there is colour.
    feedback
        For each step, how much of the last correction is added before the fit and taken away
        after it. Zero is half-quadratic splitting, and one is ADMM.
    """

    def __init__(self) -> None:
        super().__init__()
        self.denoiser = UNet(STEPS)
        schedule = torch.zeros(STEPS, 3, 3)
        schedule[:, 0, 0] = torch.linspace(math.log(0.19), math.log(0.012), STEPS)
        schedule[:, 0, 1] = torch.linspace(0.15, 0.9, STEPS)
        schedule[:, 1, 0], schedule[:, 2, 0] = math.log(0.21), math.log(0.01)
        self.schedule = nn.Parameter(schedule)
        self.feedback = nn.Parameter(torch.zeros(STEPS, 2))

    def unroll(
        self, problem: Deconvolution, *, bfloat16: bool, start: Tensor | None = None, held: int = 0
    ) -> Iterator[Tensor]:
        """Yield the scene after each step, for ``(N, 1 or 3, H, W)`` images of about unit range.

        It begins at `start`, or else the observation. For the first `held` steps,
        the guess at the unknown pixels is left as it is.
        """
        scene, fit = problem.observation if start is None else start, DataFit(problem)
        count, channels = scene.shape[:2]
        noise = problem.noise.expand(count, 1, 1, 1) / math.sqrt(channels)  # That of the luminance.
        log_noise = (noise / _TYPICAL_NOISE).log()
        roughness, correction = gradient_power(scene), torch.zeros_like(scene)
        for step in range(STEPS):
            level, flat, rough = (
                (base + by_noise * log_noise + by_colour * (channels == 3)).exp()
                for base, by_noise, by_colour in self.schedule[step]
            )
            before, after = self.feedback[step]
            stiffness = (noise / level).square() * (flat + rough * roughness)
            pull = stiffness * torch.fft.rfft2(scene.addcmul(before, correction))
            fill_steps = 0 if step < held else _FILL_STEPS if step else _FIRST_FILL_STEPS
            fitted = fit(pull, stiffness, fill_steps)
            noisy = fitted.addcmul(after, correction, value=-1)
            view = _View(step, *scene.shape[-2:])
            seen, change = view.of(to_opponent(noisy)), view.of(to_opponent(fitted - scene))
            with torch.autocast(scene.device.type, torch.bfloat16, enabled=bfloat16):
                correction = self.denoiser(seen, level, step, change)
            correction = _from_opponent(view.undo(correction))
            scene = noisy + correction
            yield scene


@dataclass(frozen=True)
class _View:
    """Each step sees the image turned, mirrored and shifted its own way, so their errors differ."""

    step: int
    height: int
    width: int

    def of(self, image: Tensor) -> Tensor:
        top, left = _OFFSETS[self.step % 4]
        margins = left, -(left + self.width) % GRID, top, -(top + self.height) % GRID
        image = pad(image, margins, mode="replicate")
        return (image.flip(-1) if self.step >= 4 else image).rot90(self.step, (-2, -1))

    def undo(self, image: Tensor) -> Tensor:
        top, left = _OFFSETS[self.step % 4]
        image = image.rot90(-self.step, (-2, -1))
        image = image.flip(-1) if self.step >= 4 else image
        return image[..., top : top + self.height, left : left + self.width]


def to_opponent(image: Tensor) -> Tensor:
    """Colour as its mean and two differences, all with equal noise; grey as it is."""
    return image if image.shape[1] == 1 else _mix(image, _opponent_basis(image))


def _from_opponent(image: Tensor) -> Tensor:
    return image if image.shape[1] == 1 else _mix(image, 3 * _opponent_basis(image).T)


def _opponent_basis(like: Tensor) -> Tensor:
    """Orthogonal rows of equal length, the first of which takes the mean."""
    rows = like.new_tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]])
    return rows / (3 * rows.square().sum(1, keepdim=True)).sqrt()


def _mix(image: Tensor, matrix: Tensor) -> Tensor:
    return torch.bmm(matrix.expand(len(image), 3, 3), image.flatten(2)).view(image.shape)
