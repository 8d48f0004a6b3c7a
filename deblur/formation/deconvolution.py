"""The data term that every prior shares: a blur, and what is known of its result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from deblur.feasibility.operators.fourier import apply_filter, fast_length, power, transfer_function
from deblur.feasibility.problems.framed import FramedProblem
from deblur.formation.evidence import Evidence
from deblur.formation.noise import ErrorSpectrum, Noise
from deblur.formation.tone import Curve

# Room beyond the kernel's reach, where opposite edges of the scene can meet smoothly.
_SEAM = 8
_FEW_HOLES = 0.01  # The share of pixels at which a hole in the evidence begins or ends.
_SURVEYED_ROWS = 128


@dataclass(frozen=True, eq=False)
class Deconvolution(FramedProblem):
    """Find a scene whose circular blur agrees with `observation`, as far as that is evidence.

    A scene that continues beyond the frame lies on a larger canvas whose margin is unknown.
    Images are ``(N, C, H, W)``, and volumes ``(N, C, Z, H, W)``.

    Attributes
    ----------
    observation
        The blurred canvas, with a first guess at its unknown pixels.
    transfer
        Half spectrum of the blur.
    error
        The noise, and the error that is expected of the kernel.
    evidence
        How far each pixel is believed; None if all are, fully.
    curve
        The tone curve, if it was linear light that was blurred.
    frame
        The part of the canvas that was photographed.
    background
        For photon counts, those that did not come from the scene.
    """

    observation: Tensor
    transfer: Tensor
    error: ErrorSpectrum
    evidence: Evidence | None
    curve: Curve | None
    frame: tuple[slice, ...]
    background: float | Tensor = 0.0

    @classmethod
    def of(
        cls,
        image: Tensor,
        kernel: Tensor,
        noise: float | Tensor | Noise,
        *,
        circular: bool,
        evidence: Evidence | None = None,
        curve: Curve | None = None,
        core: Sequence[int] | None = None,
    ) -> Self:
        """Lay `image` on its canvas.

        If only a `core` of the kernel is bright, its faint wings may wrap round into the margin on
        the other side, though never into the frame. That halves the margin of a wide kernel.
        """
        shape, canvas = image.shape[2:], image
        frame = tuple(slice(0, length) for length in shape)
        if not circular:
            sides: Sequence[int] = kernel.shape[-len(shape) :]
            if core is not None:
                axes = zip(core, sides, shape, strict=True)
                sides = [max(bright, n // 2 + 1, n - length) for bright, n, length in axes]
            margins = [_margins(length, side) for length, side in zip(shape, sides, strict=True)]
            frame = tuple(slice(m[0], m[0] + n) for m, n in zip(margins, shape, strict=True))
            canvas = _bridged(image, margins)
            widths = [width for pair in margins[::-1] for width in pair]
            evidence = (evidence or Evidence(torch.ones_like(image[:, :1]))).mapped(
                lambda part, unknown: pad(part, widths, value=unknown)
            )
        transfer = transfer_function(kernel, canvas.shape[2:])
        noise = noise if isinstance(noise, Noise) else Noise.white(noise)
        error = noise.under(power(transfer), canvas.shape[2:])
        return cls(canvas, transfer, error, evidence, curve, frame)

    @property
    def noise(self) -> Tensor:
        """The error as one standard deviation for each image."""
        return self.error.level

    @cached_property
    def has_scattered_holes(self) -> bool:
        """Whether unknown pixels lie all over the frame, and not in a few large areas."""
        if (evidence := self.evidence) is None:
            return False
        step = self.observation.shape[-2] // _SURVEYED_ROWS | 1
        some = evidence.mapped(lambda part, _: self.crop(part)[..., ::step, :])
        weight = some.weight
        for bound in (some.floor, some.ceiling):
            weight = weight if bound is None else weight.maximum(bound.abs().lt_(torch.inf))
        return int(weight.diff().count_nonzero()) >= _FEW_HOLES * weight.numel()

    @cached_property
    def transfer_power(self) -> Tensor:
        """Half spectrum of AᵀA."""
        return power(self.transfer)

    def blur(self, scene: Tensor) -> Tensor:
        """What would be observed of `scene`, on the canvas."""
        blurred = apply_filter(scene, self.transfer, len(self.frame))
        return blurred if self.curve is None else blurred + self.nonlinear_term(scene)

    def nonlinear_term(self, scene: Tensor) -> Tensor:
        """What blurring in linear light adds to Ax."""
        assert self.curve is not None
        # Below black the curve is so flat that the data would never draw a pixel back.
        lit, dims = scene.clamp_min(-self.curve.black / self.curve.span), len(self.frame)
        light = apply_filter(self.curve.to_light(lit), self.transfer, dims)
        return self.curve.from_light(light) - apply_filter(lit, self.transfer, dims)

    def crop(self, canvas: Tensor) -> Tensor:
        return canvas[(slice(None),) * (canvas.ndim - len(self.frame)) + self.frame]

    def extended(self, values: Tensor) -> Tensor:
        """Values over the frame, continued over the canvas; an axis of length 1 stays so."""
        dims = len(self.frame)
        for dim, (part, n) in enumerate(zip(self.frame, self.observation.shape[2:], strict=True)):
            if (length := values.shape[dim - dims]) > 1:
                places = torch.arange(n, device=values.device) - part.start
                values = values.index_select(dim - dims, places.clamp(0, length - 1))
        return values

    def completed_by(self, scene: Tensor) -> Self:
        """The same problem, with its unknown pixels guessed by blurring `scene`."""
        if self.evidence is None:
            return self
        guess = self.evidence.bounded(self.blur(scene))
        return replace(self, observation=self.observation.where(self.evidence.weight > 0, guess))

    def residual(self, scene: Tensor) -> Tensor:
        """b − Ax within the frame, as far as each pixel is believed."""
        misses = self.observation - self.blur(scene)
        return self.crop(misses if self.evidence is None else misses.mul_(self.evidence.weight))

    def by_channel(self) -> Self:
        """The channels of one image as a batch of grey ones."""
        evidence = self.evidence and self.evidence.mapped(lambda part, _: part.transpose(0, 1))
        return replace(self, observation=self.observation.transpose(0, 1), evidence=evidence)

    def luminance(self) -> Self:
        """The channels' mean."""

        def mean(values: Tensor | float) -> Tensor | float:
            return values.mean(-3, keepdim=True) if isinstance(values, Tensor) else values

        def joined(part: Tensor, unknown: float) -> Tensor:
            return part.mean(1, keepdim=True) if unknown else part.amax(1, keepdim=True)

        error, curve, evidence = self.error, self.curve, self.evidence
        level = error.level / self.observation.shape[1] ** 0.5
        spectrum = None if error.spectrum is None else error.spectrum[:1]
        return replace(
            self,
            observation=self.observation.mean(1, keepdim=True),
            error=replace(error, level=level, spectrum=spectrum),
            evidence=evidence and evidence.mapped(joined),
            curve=curve and replace(curve, black=mean(curve.black), span=mean(curve.span)),
        )

    def scaled(self, contrast: float) -> Self:
        """The same problem with its intensities and its noise multiplied."""
        evidence = self.evidence and self.evidence.mapped(
            lambda part, unknown: part * contrast if unknown else part
        )
        error = replace(self.error, level=self.error.level * contrast)
        curve = self.curve and replace(self.curve, span=self.curve.span / contrast)
        observation = self.observation * contrast
        return replace(self, observation=observation, evidence=evidence, error=error, curve=curve)

    def distances(self, x: Tensor) -> tuple[float, float]:
        """Distances to C, the whole space, and to the ball of noise about the known pixels."""
        weight = torch.ones_like(x) if self.evidence is None else self.evidence.weight.expand_as(x)
        misfit = torch.linalg.vector_norm((self.blur(x) - self.observation) * weight.sqrt())
        return 0.0, max(0.0, float(misfit - torch.linalg.vector_norm(self.noise * (weight > 0))))


def _margins(length: int, kernel_length: int) -> tuple[int, int]:
    """The unknown pixels before and after one dimension of the frame."""
    # A multiple of 4 keeps tiles in phase with the learned prior's two halvings.
    before = (kernel_length + _SEAM) // 8 * 4
    return before, fast_length(length + kernel_length - 1 + _SEAM) - length - before


def _bridged(image: Tensor, margins: list[tuple[int, int]]) -> Tensor:
    """Pad each dimension with a fade from one edge round to the opposite one."""
    for dim, (before, after) in enumerate(margins, -len(margins)):
        angle = torch.linspace(0, torch.pi, before + after, dtype=image.dtype, device=image.device)
        fade = ((1 - angle.cos()) / 2).reshape(-1, *[1] * (-1 - dim))
        bridge = torch.lerp(image.narrow(dim, -1, 1), image.narrow(dim, 0, 1), fade)
        trailing, leading = bridge.tensor_split([after], dim)
        image = torch.cat((leading, image, trailing), dim)
    return image
