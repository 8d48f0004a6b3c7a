"""Restore under a blur that is known only roughly, and mend what that leaves.

Each round fits the data and then runs one network. Besides a scene x, the network gives each
pixel's expected error p, and the error r that the blur's model makes there. The next fit is

    z = argmin ‖(Az − b) / r‖² + ‖(z − x) / p‖².

So a rim, a clipped light or a wrong motion is no longer fitted, and sharp ground is held still.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pixel_shuffle, pixel_unshuffle

from deblur.feasibility.operators.base import LinearOperator
from deblur.formation.inversion import conjugate_gradients
from deblur.formation.neighbourhoods import local_mean
from deblur.formation.regional_blur import RegionalBlur
from deblur.priors.network import from_opponent, to_opponent
from deblur.priors.unet import Residual

GRID = 8
"""The network halves a picture three times."""

ROUNDS, BOLDNESS = 5, 2.5
"""The first has no fit. A fit overstates p so many times, and the network removes the noise."""

MOST_RESTORED = 1_500_000
"""Pixels. A larger area is restored reduced, which loses fine detail and saves time."""

_FINE, _COARSE, _INPUTS = 48, 96, 55
_FIT_STEPS = 10
_TOE = 0.06  # Added before the tone curve is undone, which keeps its slope finite in the shadows.
# Typical sizes, as shares of the range: of detail, a change, a residual, p and r.
_DETAIL, _CHANGE, _RESIDUAL, _SCENE_ERROR, _MODEL_ERROR = 0.16, 0.08, 0.01, 0.03, 0.008
_LEAST_ERROR = 0.0012  # That of rounding to 8 bits.
_LONG_MOTION, _WIDE_DEFOCUS = 20.0, 5.0  # Typical, in pixels.

_HALF_TURN = 2, 3  # It is the one pose that leaves every motion as it is.

Flips = tuple[int, ...]


class Iterate(NamedTuple):
    """The scene x, and at half its size the errors p and r, each with a batch dimension."""

    scene: Tensor
    errors: Tensor


@dataclass(frozen=True, eq=False)
class RoughBlur:
    """A ``(1, 3, H, W)`` picture of unit range, and what is thought to have blurred it.

    Attributes
    ----------
    motion, radii
        ``(2, H, W)`` and ``(1, H, W)``: the `operator` in words that the network knows.
    gamma
        The power that takes the picture's values to what was blurred.
    """

    observed: Tensor
    operator: LinearOperator
    motion: Tensor
    radii: Tensor
    gamma: float
    known: Tensor | None = None

    @classmethod
    def of(cls, observed: Tensor, blur: RegionalBlur, known: Tensor | None = None) -> Self:
        """`known` is 0 at the pixels that are no evidence, and else 1."""
        sizes = blur.sizes((range(blur.shape[0]), range(blur.shape[1])))[None]
        if blur.radii is None:
            return cls(observed, blur.operator(), blur.maps, 0 * sizes, blur.gamma, known)
        still = sizes.new_zeros(2, *blur.shape)
        return cls(observed, blur.operator(), still, sizes, blur.gamma, known)

    def start(self) -> Iterate:
        """The picture itself, with typical errors."""
        typical = self.observed.new_tensor([_SCENE_ERROR, _MODEL_ERROR]).view(1, 2, 1, 1)
        return Iterate(self.observed, typical.expand(1, 2, *self._description.shape[2:]))

    def blurred(self, scene: Tensor) -> Tensor:
        """What the model makes of a scene."""
        light = self.operator((scene.relu() + _TOE) ** self.gamma)
        return light.clamp_min(_TOE**self.gamma).pow(1 / self.gamma) - _TOE

    def fitted(self, iterate: Iterate, boldness: float = BOLDNESS) -> Tensor:
        """z, by one step of Gauss–Newton through the tone curve."""
        scene, predicted = iterate.scene, self.blurred(iterate.scene)
        doubt, noise = interpolate(iterate.errors, scale_factor=2, mode="bilinear").split(1, 1)
        before = boldness * doubt * (scene.relu() + _TOE) ** (self.gamma - 1)
        after = (predicted + _TOE) ** (1 - self.gamma) / noise
        after = after if self.known is None else after * self.known
        weight, back = after.square(), self.operator.adjoint

        def normal(step: Tensor) -> Tensor:
            return step.addcmul(before, back(weight * self.operator(before * step)))

        target = before * back(after * (self.observed - predicted) / noise)
        diagonal = 1 + before.square() * back(weight)
        step = conjugate_gradients(normal, target, None, lambda x: x / diagonal, _FIT_STEPS)
        return scene.addcmul(doubt, step, value=boldness)

    def planes(self, iterate: Iterate, fitted: Tensor, flips: Flips = ()) -> Tensor:
        """What the network sees, at half size."""
        colours = to_opponent(fitted)
        coarse = avg_pool2d(colours, 2)
        local = local_mean(coarse, 3)
        residual = (self.observed - self.blurred(fitted)).mean(1, keepdim=True)
        whole = (
            (colours - interpolate(local, scale_factor=2)) / _DETAIL,
            to_opponent(fitted - iterate.scene) / _CHANGE,
            to_opponent(fitted - self.observed) / _CHANGE,
            (residual / _RESIDUAL).asinh(),
            self._blurred_again,
        )
        half = (
            2 * coarse - 0.5,
            (iterate.errors / self.start().errors).log() / 2,
            self._description,
            torch.full_like(coarse[:, :1], fitted is self.observed),
        )
        fine, coarse = (torch.cat(each, 1).flip(flips) for each in (whole, half))
        return torch.cat((pixel_unshuffle(fine, 2), coarse), 1)

    @cached_property
    def _blurred_again(self) -> Tensor:
        """b − Ab, which is large where the picture is sharper than the model says."""
        grey = self.observed.mean(1, keepdim=True)
        return ((grey - self.operator(grey)) / _CHANGE).asinh()

    @cached_property
    def _description(self) -> Tensor:
        """A motion and its opposite are one blur, so its angle is doubled."""
        down, across = self.motion / _LONG_MOTION
        length = torch.hypot(down, across)
        doubled = torch.stack((across**2 - down**2, 2 * down * across)) / (length**2 + 0.02)
        gamma = torch.full_like(self.radii, self.gamma - 1.6)
        return avg_pool2d(
            torch.cat((length[None], doubled, self.radii / _WIDE_DEFOCUS, gamma))[None], 2
        )


class RepairNetwork(nn.Module):
    """The learned prior's U-Net, with a third level to see the ghosts of a long motion."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(_INPUTS, _FINE, 3, padding=1)
        self.encoder = Residual(_FINE)
        self.down = nn.Conv2d(_FINE, _COARSE, 2, stride=2)
        self.context = nn.Sequential(
            nn.Conv2d(_COARSE, _COARSE, 2, stride=2),
            *(Residual(_COARSE) for _ in range(2)),
            nn.ConvTranspose2d(_COARSE, _COARSE, 2, stride=2),
        )
        self.middle = nn.Sequential(*(Residual(_COARSE) for _ in range(3)))
        self.up = nn.ConvTranspose2d(_COARSE, _FINE, 2, stride=2)
        self.decoder = Residual(_FINE)
        self.tail = nn.Conv2d(_FINE, 16, 3, padding=1)

    def forward(self, planes: Tensor, observed: Tensor, former: Tensor, fitted: Tensor) -> Iterate:
        """A correction to z, which may also go back toward the picture or the former scene."""
        fine = self.encoder(self.head(planes.contiguous(memory_format=torch.channels_last)))
        coarse = self.down(fine)
        coarse = self.middle(coarse + self.context(coarse))
        found = self.tail(self.decoder(self.up(coarse) + fine)).float()
        correction, shares, logs = found.split((12, 2, 2), 1)
        undone, held = interpolate(shares, scale_factor=2, mode="bilinear").split(1, 1)
        scene = fitted + _CHANGE / 2 * from_opponent(pixel_shuffle(correction, 2))
        scene = scene + undone * (observed - fitted) + held * (former - fitted)
        typical = logs.new_tensor([_SCENE_ERROR, _MODEL_ERROR]).view(2, 1, 1)
        return Iterate(scene, _LEAST_ERROR + typical * logs.clamp_max(4).exp())

    def mended(
        self, blur: RoughBlur, former: Iterate, fitted: Tensor, flips: Flips = ()
    ) -> Iterate:
        """One round, after its fit, for which the picture is flipped in those dimensions."""
        pictures = (each.flip(flips) for each in (blur.observed, former.scene, fitted))
        found = self(blur.planes(former, fitted, flips), *pictures)
        return Iterate(*(each.flip(flips) for each in found))

    def restored(self, blur: RoughBlur, rounds: int, strength: float = 1.0) -> Iterate:
        """The mean of the last two rounds. One of them is upside down, so their errors differ.

        At a `strength` of 2, the fits take r for half as large.
        """
        former = latest = self.mended(blur, blur.start(), blur.observed)
        for done in range(1, rounds):
            fitted = blur.fitted(latest, strength * BOLDNESS)
            former, latest = latest, self.mended(blur, latest, fitted, _HALF_TURN * (done % 2))
        return Iterate(latest.scene.lerp(former.scene, 0.5), latest.errors)
