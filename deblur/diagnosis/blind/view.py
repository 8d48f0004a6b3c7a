"""The parts of an image that say most about its blur, at any scale."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from deblur.diagnosis.noise.spectral import white_noise_in
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.periodogram import Periodogram
from deblur.diagnosis.tone.linear_light import has_tone_curve
from deblur.feasibility.operators.fourier import plane_shape
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.neighbourhoods import dilated
from deblur.formation.noise import Noise
from deblur.formation.raster import Window, support_of
from deblur.formation.tone import Curve

_SURVEY_SIDE, _BLOCK, _NOISE_SIDE, _BAND_PIXELS = 768, 8, 384, 2_000_000
_CLIPPING_PENALTY = 4.0
# A rolling camera blurs each corner differently, and the middle as their mean.
_OFF_CENTRE_PENALTY = 1.0
_DARK, _RIM = 0.45, 3  # As a share of white, and in pixels.
_LOST = 0.3  # The share of a pixel that may be clipped or unknown.
_LEAST_CONTRAST = 0.1
_CLEAR = 0.2  # Of the strongest edge.


@dataclass(frozen=True, eq=False)
class View:
    """``(H, W)`` brightness of unit range, and how much of each pixel is clipped or unknown.

    Patches of one image, each for a kernel of its own, are ``(N, H, W)``.
    `curve` leads to linear light, if the image may be sRGB.
    """

    grey: Tensor
    clipped: Tensor
    unknown: Tensor
    noise: float
    curve: Curve | None = None

    @staticmethod
    def joined(views: list["View"], join: Callable[[list[Tensor], int], Tensor]) -> "View":
        """By `torch.cat` one below another, or by `torch.stack` as patches."""
        return views[0]._with(join([view._planes for view in views], 1))

    def parts(self) -> list[Self]:
        """Its patches."""
        return [self._with(planes) for planes in self._planes.unbind(1)]

    def reduced(self, factor: float) -> Self:
        """The same view, `factor` times smaller."""
        if factor == 1:
            return self
        planes = self._planes
        batch = planes.view(3, -1, *planes.shape[-2:])
        small = interpolate(batch, scale_factor=1 / factor, mode="bicubic", antialias=True)
        small = small.view(*planes.shape[:-2], *small.shape[-2:])
        # A camera's noise is coarser than white noise, and so averages out more slowly.
        return type(self)(small[0], small[1], small[2], self.noise / math.sqrt(factor), self.curve)

    def padded_to(self, unit: int) -> Self:
        """With its last rows and columns repeated, until its sides are multiples of `unit`."""
        room = 0, -self.grey.shape[1] % unit, 0, -len(self.grey) % unit
        return self._with(pad(self._planes, room, "replicate"))

    def middle(self, side: int) -> Self:
        """Its central square of at most `side`."""
        axes = (slice(max(0, (n - side) // 2), (n + side) // 2) for n in plane_shape(self.grey))
        return self.cropped(*axes)

    def cropped(self, rows: slice, columns: slice) -> Self:
        """Only these."""
        return self._with(self._planes[..., rows, columns])

    def stretched(self) -> Self:
        """With its darkest and brightest parts at 0 and 1."""
        low, high = map(float, torch.aminmax(avg_pool2d(self.grey[None], 2, ceil_mode=True)))
        span = max(high - low, _LEAST_CONTRAST)
        curve = self.curve and replace(
            self.curve, black=self.curve.black + self.curve.span * low, span=self.curve.span * span
        )
        return replace(self, grey=(self.grey - low) / span, noise=self.noise / span, curve=curve)

    def in_linear_light(self) -> Self:
        """With its curve undone, and still of unit range."""
        if self.curve is None:
            return self
        black, white = self.curve.to_light(self.grey.new_tensor([0, 1]))
        grey = (self.curve.to_light(self.grey) - black) / (white - black)
        return replace(self, grey=grey, curve=None)

    def problem(
        self, kernels: Tensor, noise: float | Noise, gamma: float | Tensor = 1.0
    ) -> Deconvolution:
        """One problem for each of ``(N, 1, S, S)`` kernels, on the brightness to a power."""
        grey, unknown, clipped = (x.unsqueeze(-3) for x in (self.grey, self.unknown, self.clipped))
        image = (grey.sign() * grey.abs() ** gamma).expand(len(kernels), 1, -1, -1)
        evidence = Evidence.of(image, unknown=unknown > _LOST, brighter=clipped > _LOST)
        return Deconvolution.of(image, kernels.to(image), noise, circular=False, evidence=evidence)

    @property
    def _planes(self) -> Tensor:
        return torch.stack((self.grey, self.clipped, self.unknown))

    def _with(self, planes: Tensor) -> Self:
        return replace(self, grey=planes[0], clipped=planes[1], unknown=planes[2])


@dataclass(frozen=True, eq=False)
class Survey:
    """Chooses views from the part of an image that is `within` a window."""

    observation: Observation
    within: Window

    @property
    def shape(self) -> tuple[int, int]:
        """Height and width."""
        return len(self.within[0]), len(self.within[1])

    @property
    def is_whole(self) -> bool:
        """Whether the window is all of the image."""
        return self.within == self.observation.raster.whole

    @property
    def subject_extent(self) -> int:
        """The longer side of the box that holds all its clear edges."""
        strength = self._edges[:2].sum(0)
        blocks = range(len(strength)), range(strength.shape[1])
        box = support_of(strength >= _CLEAR * strength.max(), blocks) or blocks
        return max(map(len, box)) * self._step * _BLOCK

    def view(self, side: int, scale: float = 1.0, *, second: bool = False) -> View:
        """The best square, or the `second` best, of at most `side` once `scale` times smaller."""
        return self.at(self.window(round(side * scale), second=second), scale)

    def at(self, window: Window, scale: float = 1.0) -> View:
        """This window, `scale` times smaller."""
        return self.plain(window).reduced(scale).stretched()

    def plain(self, window: Window) -> View:
        """This window, at the whole image's contrast."""
        return replace(self._read(window), noise=self._noise)

    def reduced(self, factor: int) -> View:
        """All of it, so many times smaller, at the whole image's contrast."""
        rows, columns = self.within
        height = factor * max(1, _BAND_PIXELS // (factor * len(columns)))
        bands = (
            self.plain((rows[top : top + height], columns)) for top in range(0, len(rows), height)
        )
        views = [band.padded_to(factor).reduced(factor) for band in bands]
        return View.joined(views, torch.cat)

    def grid(
        self, side: int, counts: tuple[int, int], scale: float
    ) -> tuple[View, list[list[int]]]:
        """A square in each of so many even cells, moved in to fit; and their middles."""
        side = min(round(side * scale), *self.shape)
        rows, columns = (
            [
                axis[
                    max(
                        0, min(len(axis) * (2 * n + 1) // (2 * count) - side // 2, len(axis) - side)
                    ) :
                ][:side]
                for n in range(count)
            ]
            for axis, count in zip(self.within, counts, strict=True)
        )
        windows = list(product(rows, columns))
        views = [self.plain(window).reduced(scale) for window in windows]
        middles = [[axis[side // 2] for axis in window] for window in windows]
        return View.joined(views, torch.stack).stretched(), middles

    def window(self, side: int, *, second: bool = False) -> Window:
        """Where edges run in all directions, and few pixels are clipped."""
        if min(self.shape) < _BLOCK + 2:  # Not even one block of gradients fits.
            return self.within[0][:side], self.within[1][:side]
        unit = self._step * _BLOCK
        size = [max(1, min(side // unit, length)) for length in self._edges.shape[1:]]
        pooled = avg_pool2d(avg_pool2d(self._edges, (size[0], 1), 1), (1, size[1]), 1)
        vertical, horizontal, mixed = pooled.cpu()
        merit = vertical + horizontal - torch.hypot(vertical - horizontal, 2 * mixed)
        down, along = (torch.arange(length, device="cpu") for length in merit.shape)
        offset = torch.hypot((down - down[-1] / 2)[:, None], along - along[-1] / 2)
        merit = merit / (1 + _OFF_CENTRE_PENALTY * offset / max(self._edges.shape[1:]))
        row, column = divmod(int(merit.argmax()), len(along))
        if second:
            apart = torch.hypot((down - row)[:, None] / size[0], (along - column) / size[1])
            row, column = divmod(int((merit * apart.clamp_max(1)).argmax()), len(along))
        rows, columns = (
            axis[max(0, min(start * unit, len(axis) - side)) :][:side]
            for start, axis in zip((row, column), self.within, strict=True)
        )
        return rows, columns

    @cached_property
    def _step(self) -> int:
        step = math.ceil(math.sqrt(math.prod(self.shape)) / _SURVEY_SIDE)
        return max(1, min(step, min(self.shape) // (2 * _BLOCK)))

    @cached_property
    def _edges(self) -> Tensor:
        """The structure tensor of each block."""
        whole = self._read((self.within[0][:: self._step], self.within[1][:: self._step]))
        smooth = avg_pool2d(whole.grey[None], 2)  # Halves the noise, which would pass for texture.
        down, along = smooth.diff(dim=1)[:, :, 1:], smooth.diff(dim=2)[:, 1:]
        blocks = avg_pool2d(torch.cat((down * down, along * along, down * along)), _BLOCK // 2)
        lost = avg_pool2d((whole.clipped + whole.unknown)[None], _BLOCK)
        blocks *= (1 - _CLIPPING_PENALTY * lost[:, : blocks.shape[1], : blocks.shape[2]]).relu()
        # The root keeps a few harsh edges from outweighing many fair ones.
        return blocks / (blocks[0] + blocks[1] + 1e-8).sqrt()

    @cached_property
    def _noise(self) -> float:
        return finest_noise(self._read(self.window(_NOISE_SIDE)).grey)

    def _read(self, window: Window) -> View:
        sample = self.observation.read(window)
        grey = sample.image.mean(0).float()
        clipped, unknown = (
            torch.zeros_like(grey) if mask is None else mask.float().mean(0)
            for mask in (_with_rims(sample.brighter, sample.image), sample.unknown)
        )
        levels = self.observation.levels
        curve = levels.curve(slice(None))
        return View(grey, clipped, unknown, 0.0, curve if has_tone_curve(levels) else None)


def _with_rims(clipped: Tensor | None, image: Tensor) -> Tensor | None:
    """A fall from white to dark within two pixels is a lamp's, whose rim would mislead a search."""
    if clipped is None or not clipped.any():
        return None
    near_dark = dilated(1.0 * (image < _DARK * image[clipped].min()), 2)
    return clipped | (dilated(near_dark * clipped, _RIM) > 0)


def finest_noise(grey: Tensor) -> float:
    """The deviation of an ``(H, W)`` image at its highest frequencies."""
    spectrum = Periodogram(grey[None])
    return white_noise_in(spectrum, torch.ones_like(spectrum.power))
