"""Fourier burst accumulation (Delbracio and Sapiro, 2015), which needs no kernel.

In each block, the result is Σwᵢ·Yᵢ / Σwᵢ. The weights come from the amplitude Aᵢ(f) of each Yᵢ,
with its noise σᵢ replaced by the usual one. So the sharpest frame leads wherever there is detail,
and elsewhere this is the mean that has least noise.
"""

from collections.abc import Callable
from itertools import count

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, fold, pad

from deblur.burst.agreement import agreement
from deblur.burst.frames import Frame
from deblur.feasibility.operators.fourier import from_spectrum, power, to_spectrum
from deblur.feasibility.operators.gradient import gradient_power
from deblur.formation.raster import Raster, Window, as_slices, shifted
from deblur.ground.progress import Progress
from deblur.restoration import tiles

_BLOCK, _OVERLAP = 128, 32
_SPECTRAL_SMOOTHING = 5  # The side of the square of frequencies that the power is averaged over.
_TILE_VALUES = 12_000_000  # Of all the frames together.


class Blocks:
    """The overlapping blocks of ``(N, C, H, W)`` aligned frames, as half spectra."""

    def __init__(self, images: Tensor, noises: Tensor) -> None:
        self._first = images[0]
        self._variances = noises.square().view(-1, 1, 1, 1, 1) / images.shape[1]
        ramp = (torch.arange(_OVERLAP, device=images.device) + 0.5) * torch.pi / 2 / _OVERLAP
        taper = torch.cat((ramp.sin(), ramp.new_ones(_BLOCK - 2 * _OVERLAP), ramp.cos()))
        self._window = torch.outer(taper, taper).to(images.dtype)
        blocks = self.cut(images)
        self._spectra = to_spectrum((blocks - blocks[0].mean((-2, -1), True)).mul_(self._window))
        powers = power(self._spectra.mean(1)) / self._window.square().sum()
        self._signals = (_smoothed(powers) - self._variances).relu_()

    def cut(self, planes: Tensor) -> Tensor:
        """``(..., H, W)`` planes as ``(..., rows, columns, side, side)``."""
        step = _BLOCK - _OVERLAP
        below, after = (_OVERLAP + -(length + _OVERLAP) % step for length in planes.shape[-2:])
        padded = pad(planes, (_OVERLAP, after, _OVERLAP, below), "replicate")
        return padded.unfold(-2, _BLOCK, step).unfold(-2, _BLOCK, step)

    def weights_by_power(self, exponent: float) -> Tensor:
        """``(N, rows, columns, ...)``: the paper's wᵢ = Aᵢᵖ."""
        return (exponent / 2 * (self._signals + self._variances.median()).log()).softmax(0)

    def weights_by_error(self) -> Tensor:
        """wᵢ = 1 / (σᵢ² + N·(max A − Aᵢ)²), since blur does not average out as noise does."""
        amplitudes = (self._signals + self._variances.median()).sqrt()
        weights = 1 / (self._variances + len(amplitudes) * (amplitudes.amax(0) - amplitudes) ** 2)
        return weights / weights.sum(0)

    def slopes(self) -> Tensor:
        """The power of each frame's gradient at each frequency, without its noise."""
        return self._signals * gradient_power(self._window)

    def joined(self, weights: Tensor) -> Tensor:
        """The picture. The first frame has whatever weight the others leave."""
        change = torch.zeros_like(self._spectra[0])
        for spectrum, weight in zip(self._spectra[1:], weights[1:], strict=True):
            torch.view_as_real(change).addcmul_(
                torch.view_as_real(spectrum - self._spectra[0]), weight[..., None]
            )
        blocks, step = from_spectrum(change, self._window.shape) * self._window, _BLOCK - _OVERLAP
        size = tuple(length * step + _OVERLAP for length in blocks.shape[1:3])
        whole = fold(blocks.flatten(3).flatten(1, 2).mT, size, _BLOCK, stride=step)[:, 0]
        height, width = self._first.shape[1:]
        return self._first + whole[:, _OVERLAP:, _OVERLAP:][:, :height, :width]


def accumulated(
    frames: list[Frame], anchor: int, like: Raster, progress: Progress
) -> tuple[Raster, list[float]]:
    """The picture, and each frame's share of its edges. What moved is as the `anchor` has it."""
    shares = torch.full((len(frames),), 1e-20, dtype=torch.float64, device="cpu")

    def accumulate(window: Window) -> Tensor:
        wide = like.around(window, _OVERLAP)
        images, is_known = map(torch.stack, zip(*(x.read(wide) for x in frames), strict=True))
        noises = images.new_tensor([frame.noise for frame in frames]).view(-1, 1, 1, 1)
        blocks = Blocks(_mended(images, is_known[:, None], noises, anchor), noises)
        weights = blocks.weights_by_error()
        shares.add_((weights * blocks.slopes()).flatten(1).sum(1).cpu())
        return blocks.joined(weights)[:, *as_slices(shifted(window, wide))]

    side = max(2 * _BLOCK, int((_TILE_VALUES / len(frames) / len(like.samples)) ** 0.5))
    return by_tiles(like, side, accumulate, progress), (shares / shares.sum()).tolist()


def by_tiles(
    like: Raster, side: int, make: Callable[[Window], Tensor], progress: Progress
) -> Raster:
    """A raster of floats, from tiles that fade into one another."""
    rows, columns = (tiles.spans(axis, side, 0) for axis in like.whole)
    done = count(1)

    def watched(window: Window) -> Tensor:
        image = make(window)
        progress(next(done) / len(rows) / len(columns))
        return image

    return tiles.map_tiles(like.blank(*like.shape, "float"), like.whole, (rows, columns), watched)


def _mended(images: Tensor, is_known: Tensor, noises: Tensor, anchor: int) -> Tensor:
    """Each frame, with the robust mean wherever it is no evidence or does not agree."""
    base = images[anchor]
    if not is_known[anchor].all():
        median = images.where(is_known, torch.nan).nanmedian(0).values
        base = base.where(is_known[anchor] | median.isnan(), median)
    images = images.where(is_known, base)
    trust = is_known * agreement(images, base, torch.hypot(noises, noises[anchor]))
    weights = trust * (noises[anchor] / noises).square()
    mean = base + (weights * (images - base)).sum(0) / (weights.sum(0) + 1e-6)
    return mean.lerp(images, trust)


def _smoothed(powers: Tensor) -> Tensor:
    reach = _SPECTRAL_SMOOTHING // 2
    wrapped = torch.cat((powers[..., -reach:, :], powers, powers[..., :reach, :]), -2).flatten(0, 2)
    down = (
        sum(wrapped[:, n : n + _BLOCK] for n in range(1, _SPECTRAL_SMOOTHING)) + wrapped[:, :_BLOCK]
    )
    along = avg_pool2d(down, (1, _SPECTRAL_SMOOTHING), 1, (0, reach), count_include_pad=False)
    return along.view_as(powers) / _SPECTRAL_SMOOTHING
