"""The learned prior's network: unrolled half-quadratic splitting, as in Zhang et al.'s USRNet.

Step k is z = argmin ‖Az − b‖² + (σ/σₖ)²(αₖ‖z − x‖² + βₖ‖∇(z − x)‖²), then x = z + UNet(z, σₖ).
Unlike USRNet's, its weights follow the noise by a log-affine law, and it has ADMM's dual feedback.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from deblur.feasibility.operators.fourier import apply_filter
from deblur.feasibility.operators.gradient import gradient_power
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.inversion import fit_for
from deblur.ground.devices import TRUE_FLOAT32, fast_precision, without_autocast
from deblur.priors.quantised import quantised_pass
from deblur.priors.unet import CONDITIONS, GRID, Hints, UNet

Precision = Literal["float32", "bfloat16", "int8"]
"""The lowest that the U-Net may use. Each falls back to the one before, where that is faster."""

STEPS = 8
FEW_STEPS, FEWEST_STEPS = (2, 4, 5, 7), (4, 7)
"""The short ways through the network, on which it is trained too."""

_TYPICAL_NOISE, _TYPICAL_BANDWIDTH = 0.01, 0.15
# The first steps are too coarse to better the guess at unknown pixels.
_HELD_STEPS, _FILL_STEPS = 3, 2
_SPARSE_FILLS: Sequence[int] = (4, 5)  # The steps that better it under sparse inpainting.
_OFFSETS = ((0, 0), (1, 3), (2, 1), (3, 2))


Corrector = Callable[[Tensor, Tensor, Hints], Tensor]
"""The change that denoises an image of some level. It is called for each step in turn."""


class Unrolled(nn.Module, ABC):
    """Alternate a fit to the data with a denoising pass, so many times.

    Attributes
    ----------
    schedule
        For each step, the log of the denoiser's level and of the fit's weights on the image and
        its gradient, each an affine function of the log noise, of whether there is colour,
        and of the problem's conditions.
    feedback
        For each step, how much of the last correction is added before the fit and taken away
        after it. Zero is half-quadratic splitting, and one is ADMM.
    """

    def __init__(self, steps: int) -> None:
        super().__init__()
        schedule = torch.zeros(steps, 3, 3 + CONDITIONS)
        schedule[:, 0, 0] = torch.linspace(math.log(0.19), math.log(0.012), steps)
        schedule[:, 0, 1] = torch.linspace(0.15, 0.9, steps)
        schedule[:, 1, 0], schedule[:, 2, 0] = math.log(0.21), math.log(0.01)
        self.schedule = nn.Parameter(schedule)
        self.feedback = nn.Parameter(torch.zeros(steps, 2))

    @abstractmethod
    def corrector(self, precision: Precision) -> Corrector:
        """For one picture."""

    @abstractmethod
    def fills(self, is_sparse: bool) -> Sequence[int]:
        """The steps that better the guess at unknown pixels."""

    def unroll(
        self,
        problem: Deconvolution,
        scene: Tensor,
        precision: Precision,
        steps: Sequence[int] | None = None,
        sparse_inpainting: bool = False,
        last_share: float = 1.0,
    ) -> Iterator[Tensor]:
        """Yield each step from `scene`, for ``(N, 1 or 3, H, W)`` images of about unit range."""
        fit, correct = fit_for(problem), self.corrector(precision)
        steps = steps or range(len(self.schedule))
        count, channels = scene.shape[:2]
        noise = problem.noise.expand(count, 1, 1, 1) / math.sqrt(channels)  # That of the luminance.
        conditions, unseen = _conditions(problem), _unseen(problem)
        ones, log_noise = torch.ones_like(noise), (noise / _TYPICAL_NOISE).log()
        terms = torch.cat((ones, log_noise, ones * (channels == 3), conditions), 1)
        roughness, correction = gradient_power(scene), torch.zeros_like(scene)
        filling = self.fills(sparse_inpainting)
        for step in steps:
            logs = (self.schedule[step, :, None, :, None, None] * terms).sum(2, keepdim=True)
            level, flat, rough = logs.exp()
            before, after = self.feedback[step]
            regulariser = (noise / level).square() * (flat + rough * roughness)
            guess = scene.addcmul(before, correction)
            right_side = regulariser * torch.fft.rfft2(guess)
            fitted = fit(right_side, regulariser, _FILL_STEPS * (step in filling), guess)
            noisy = fitted.addcmul(after, correction, value=-1)
            correction = correct(noisy, level, Hints(step, fitted - scene, conditions, unseen))
            scene = noisy.add(correction, alpha=last_share if step == steps[-1] else 1)
            yield scene


class Network(Unrolled):
    """`STEPS` passes of one U-Net, which sees luminance and colour."""

    def __init__(self) -> None:
        super().__init__(STEPS)
        self.denoiser = UNet(STEPS)

    def corrector(self, precision: Precision) -> Corrector:
        return lambda image, level, hints: self.corrected(
            image, level, hints, hints.step, precision
        )

    def fills(self, is_sparse: bool) -> Sequence[int]:
        return _SPARSE_FILLS if is_sparse else range(_HELD_STEPS, STEPS)

    def corrected(
        self, image: Tensor, level: Tensor, hints: Hints, pose: int, precision: Precision
    ) -> Tensor:
        """The change that one pass makes, when it sees the image in one of `STEPS` poses."""
        view = _View(pose, *image.shape[-2:])
        seen, change = (view.of(to_opponent(each)) for each in (image, hints.change))
        unseen = None if hints.unseen is None else view.of(hints.unseen)
        hints = replace(hints, change=change, unseen=unseen)
        found = quantised_pass(self.denoiser, seen, level, hints) if precision == "int8" else None
        if found is None:
            with TRUE_FLOAT32, fast_precision(image.device, precision != "float32"):
                found = self.denoiser(seen, level, hints)
        return from_opponent(view.undo(found))


def denoised(
    network: Network, images: Tensor, level: float, pose: int, precision: Precision
) -> Tensor:
    """One pass of the U-Net alone, over ``(N, 1 or 3, H, W)`` images with white noise.

    It runs as the last step does, the only one that was trained to leave a clean image.
    """
    levels = images.new_full((len(images), 1, 1, 1), level / math.sqrt(images.shape[1]))
    typical = images.new_zeros(len(images), CONDITIONS, 1, 1)
    hints = Hints(STEPS - 1, torch.zeros_like(images), typical, None)
    # A solver that keeps every second pass must still meet every view, or a grid builds up.
    return images + network.corrected(images, levels, hints, (pose + pose // 2) % STEPS, precision)


def _conditions(problem: Deconvolution) -> Tensor:
    """How far the kernel is doubted, how noisy the colour is, and how much the blur leaves."""
    error, count = problem.error, len(problem.observation)
    bandwidth = (error.bandwidth / _TYPICAL_BANDWIDTH).log() / 2
    parts = (
        error.kernel_error_share.sqrt(),
        error.colour_ratio.log().clamp(-2, 2),
        bandwidth.clamp_min(-2),
    )
    return torch.cat([part.expand(count, 1, 1, 1) for part in parts], 1)


def _unseen(problem: Deconvolution) -> Tensor | None:
    if problem.evidence is None:
        return None
    missing = 1 - problem.evidence.weight.mean(1, keepdim=True)
    return apply_filter(missing, problem.transfer.conj())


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
    return image if image.shape[1] == 1 else _mix(image, opponent_basis(image))


def from_opponent(image: Tensor) -> Tensor:
    """The inverse of `to_opponent`."""
    return image if image.shape[1] == 1 else _mix(image, 3 * opponent_basis(image).T)


def opponent_basis(like: Tensor) -> Tensor:
    """Orthogonal rows of equal length, the first of which takes the mean."""
    rows = like.new_tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]])
    return rows / (3 * rows.square().sum(1, keepdim=True)).sqrt()


@without_autocast()
def _mix(image: Tensor, matrix: Tensor) -> Tensor:
    return torch.bmm(matrix.expand(len(image), 3, 3), image.flatten(2)).view(image.shape)
