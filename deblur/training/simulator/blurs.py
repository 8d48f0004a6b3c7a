"""What blurs a batch of layers: kernels, motions and missed focus.

A motion is a complex number for each pixel, across + i·down.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, one_hot, pad

from deblur.diagnosis.blind import support
from deblur.feasibility.operators.fourier import apply_filter, frequency_radius, transfer_function
from deblur.training.simulator.sampler import Sampler

Blur = Callable[[Tensor], Tensor]
"""Of ``(N, C, S, S)`` layers. It may wrap round, or give only their middle."""

WIDEST_DEFOCUS = 12
"""A radius in pixels."""

_STILL_SUBJECT_SHARE, _PARALLAX_SHARE, _IN_FOCUS_SHARE = 0.15, 0.35, 0.35
_MIRRORED = 4  # Pixels.


def convolution(kernels: Sequence[Tensor]) -> Blur:
    """By a kernel for each picture."""

    def blur(layers: Tensor) -> Tensor:
        fitting = wrapped(kernels, layers.shape[-1]).to(layers)
        return apply_filter(layers, transfer_function(fitting, layers.shape[2:]))

    return blur


def wrapped(kernels: Sequence[Tensor], side: int) -> Tensor:
    """``(N, 1, S, S)``: what blurs a repeating square of that `side` as these would."""
    stack = support.stacked(kernels)
    if (length := stack.shape[-1]) <= side:
        return stack
    fold = one_hot((torch.arange(length) - length // 2 + side // 2) % side, side).to(stack)
    return fold.T @ stack @ fold


def blended(draw: Sampler, one: Blur, other: Blur) -> Blur:
    """From one to the other across the frame."""
    heading = draw.heading()

    def blur(layers: Tensor) -> Tensor:
        along = (places(side := layers.shape[-1], draw.device) * heading).real
        return one(layers).lerp(other(layers), (0.5 + along / side).clamp(0, 1))

    return blur


def defocus(draw: Sampler, radii: Tensor) -> Blur:
    """By disks with a soft rim, whose transfer function is 2·J₁(x)/x."""

    def blur(layers: Tensor) -> Tensor:
        phases = 2 * math.pi * radii * frequency_radius(layers.shape[2:], layers) + 1e-3
        softening = (-((draw.uniform(0.03, 0.25) * phases) ** 2) / 2).exp()
        return apply_filter(layers, 2 * torch.special.bessel_j1(phases) / phases * softening)

    return blur


def slanted_defocus(draw: Sampler) -> Blur:
    """Of any radius, or none, that changes with the layer's depth."""
    radii = draw.log_uniform(1, WIDEST_DEFOCUS) * ~draw.chance(_IN_FOCUS_SHARE)
    return blended(draw, defocus(draw, radii), defocus(draw, radii * draw.uniform(0.6, 1)))


@dataclass(frozen=True, eq=False)
class Movement:
    """An ``(N, 1, H, H)`` motion, and the ``(N, instants, 1, 1)`` factors that make it a path."""

    motion: Tensor
    path: Tensor

    @classmethod
    def drawn(cls, draw: Sampler, side: int, longest: float, still: float = 0.0) -> Self:
        """A translation through uneven depth, a turn and an approach, and the bending of a body."""
        length, at = longest * draw.uniform(0.4, 0.9), places(side, draw.device)
        turning = draw.vector() * draw.log_uniform(0.0003, 0.003)
        depth = 1 + (draw.vector() * draw.log_uniform(0.0002, 0.002) * at).real
        bending = torch.complex(*draw.smooth(side, 96, 2).split(1, 1)) * draw.uniform() ** 3 * 0.16
        motion = length * (draw.heading() * depth + turning * at + bending)
        return cls(motion * ~draw.chance(still), _path(draw, longest))

    def of_subject(self, draw: Sampler, longest: float, is_there: Tensor) -> Self:
        """Its own; or this camera's at another depth; or none, as when the camera follows it."""
        own = self.drawn(draw, self.motion.shape[-1], longest)
        is_carried = draw.chance(_PARALLAX_SHARE) & (self.motion[..., :1, :1] != 0)
        carried = self.motion * draw.uniform(0.4, 1.2) + own.motion * draw.uniform(0, 0.4)
        is_moving = is_there & ~draw.chance(_STILL_SUBJECT_SHARE)
        return type(self)(carried.where(is_carried, own.motion) * is_moving, own.path)

    @property
    def bend(self) -> Tensor:
        """The path's width over its length."""
        return (12 * self.path.imag.square().mean(1, keepdim=True)).sqrt()

    def __call__(self, layers: Tensor) -> Tensor:
        side, canvas = self.motion.shape[-1], layers.shape[-1]
        seen, moving = middle(layers, side).clone(), self.motion.flatten(1).any(1)
        if moving.any():
            layers, scaled = layers[moving], self.motion[moving, 0] * (2 / canvas)
            start = places(side, layers.device) * (2 / canvas)
            grids = (torch.view_as_real(start + scaled * at) for at in self.path[moving].unbind(1))
            warps = (grid_sample(layers, each, "bilinear", "border", False) for each in grids)
            seen[moving] = sum(warps, seen.new_zeros(())) / self.path.shape[1]
        return seen


def _path(draw: Sampler, longest: float) -> Tensor:
    """Its principal axis is that of -½ to ½. It bends and changes pace by Legendre's polynomials.

    With few instants it leaves ghosts.
    """
    instants = max(7, math.ceil(longest * draw.random.uniform(0.45, 1)))
    times = (torch.arange(instants, device=draw.device).view(-1, 1, 1) + 0.5) / instants * 2 - 1
    tremor = draw.uniform(-0.6, 1).relu() ** 3 * 0.6 + draw.uniform(0, 0.06)
    terms = (torch.special.legendre_polynomial_p(times, n) / (n - 1) for n in (2, 3, 4))
    path = times + tremor * torch.stack([draw.vector() * term for term in terms]).sum(0)
    path = path - path.mean(1, keepdim=True)
    path = path / path.square().mean(1, keepdim=True).sgn().sqrt()
    return path / (12 * path.real.square().mean(1, keepdim=True)).sqrt()


def gaussian_blur(images: Tensor, widths: Tensor) -> Tensor:
    """Each by its own deviation, of a pixel or two."""
    return mirrored(
        lambda x: apply_filter(x, gaussian_response(widths, frequency_radius(x.shape[2:], x))),
        images,
    )


def gaussian_response(widths: Tensor, radius: Tensor) -> Tensor:
    """At those frequencies."""
    return (-2 * (math.pi * widths * radius) ** 2).clamp_min(-30).exp()


def mirrored(blur: Blur, images: Tensor) -> Tensor:
    """A slight blur that does not wrap round."""
    inside = slice(_MIRRORED, -_MIRRORED)
    return blur(pad(images, [_MIRRORED] * 4, "reflect"))[..., inside, inside]


def middle(images: Tensor, side: int) -> Tensor:
    """The central square."""
    start = (images.shape[-1] - side) // 2
    return images[..., start : start + side, start : start + side]


def places(side: int, device: torch.device) -> Tensor:
    """Of each pixel, from the middle."""
    steps = torch.arange(side, device=device) - (side - 1) / 2
    return steps + 1j * steps[:, None]
