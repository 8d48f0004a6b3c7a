"""An image of photon counts, binned in x and y so that all of it can be held and searched."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from deblur.diagnosis.observation import Observation
from deblur.feasibility.kernels import half_maximum_width
from deblur.feasibility.operators.fourier import apply_filter, fast_length, power, transfer_function
from deblur.formation.raster import Window, as_slices, shifted

_LEAST_SIDE, _MOST_CELLS, _FEWEST_ACROSS = 4, 400_000, 4
_WINGS = 0.3  # They begin at this share of the PSF's peak.
_REGULARISER = 1e-2


@dataclass(frozen=True, eq=False)
class Cells:
    """The mean count of each square of `side` pixels, as ``(C or Z, h, w)`` on the CPU.

    `pixels` says how many of each square's were recorded; where none were, the mean is zero.
    """

    means: Tensor
    pixels: Tensor
    side: int

    @classmethod
    def of(cls, observation: Observation, kernel: Tensor | None = None) -> Self:
        """A last, partial square is left out. The wings of a 2-D `kernel` are taken out first."""
        raster = observation.raster
        side = max(_LEAST_SIDE, math.ceil(math.sqrt(math.prod(raster.samples.shape) / _MOST_CELLS)))
        side = side if kernel is None else max(side, round(half_maximum_width(kernel)))
        side = max(1, min(side, min(raster.shape) // _FEWEST_ACROSS))
        rows, columns = raster.whole
        height = side * max(1, len(next(raster.bands())[0]) // side)
        sums, shares = [], []
        for top in range(0, len(rows) // side * side, height):
            band = rows[top : top + height], columns
            sample = observation.read(
                wide := raster.around(band, 0 if kernel is None else len(kernel) // 2)
            )
            if kernel is not None:
                sample = replace(sample, image=_without_wings(sample.image, kernel))
            sample = replace(sample, sky=None).of_rows(as_slices(shifted(band, wide))[0])
            known = (~sample.unreliable).to(sample.image)
            sums.append(avg_pool2d(sample.image * known, side).cpu())
            shares.append(avg_pool2d(known, side).cpu())
        share = torch.cat(shares, 1).double()
        return cls(torch.cat(sums, 1) / share.clamp_min(1e-9), share * side**2, side)

    @property
    def centres(self) -> Window:
        """The pixel in the middle of each."""
        rows, columns = (
            range(self.side // 2, n * self.side, self.side) for n in self.means.shape[1:]
        )
        return rows, columns

    def variance_at(self, level: Tensor) -> Tensor:
        """Of each mean, if its expected count is `level`: at least one photon's, in any cell."""
        pixels = self.pixels.clamp_min(1)
        return level.maximum(1 / pixels) / pixels


def _without_wings(image: Tensor, kernel: Tensor) -> Tensor:
    """As if blurred by the kernel's core alone: a PSF-matching filter, which keeps a flat level."""
    kernel = (kernel.clamp_min(0) / kernel.max()).to(image.dtype).to(image.device)
    core, shape = kernel**3 / (kernel**2 + _WINGS**2), image.shape[1:]
    canvas = [fast_length(n + side) for n, side in zip(shape, kernel.shape, strict=True)]
    top, left = (side // 2 for side in kernel.shape)
    margins = left, canvas[1] - shape[1] - left, top, canvas[0] - shape[0] - top
    whole, wanted = (transfer_function(each / each.sum(), canvas) for each in (kernel, core))
    matching = (wanted * whole.conj() + _REGULARISER) / (power(whole) + _REGULARISER)
    matched = apply_filter(pad(image, margins, mode="replicate"), matching)
    return matched[:, top : top + shape[0], left : left + shape[1]]
