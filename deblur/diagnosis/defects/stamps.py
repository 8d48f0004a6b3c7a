"""Overlays (dates, captions, logos) that were drawn on a picture after it was blurred.

Candidates have large second differences in all four directions. One is kept if it is placed like
an overlay, has one ink colour, and has power at frequencies where the kernel's MTF is low.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from deblur.diagnosis.bitmap import Bitmap, Mask
from deblur.diagnosis.periodogram import Periodogram
from deblur.diagnosis.tone.levels import Levels
from deblur.feasibility import kernels
from deblur.feasibility.operators.blur import Blur
from deblur.formation.neighbourhoods import dilated
from deblur.formation.raster import Raster, Window, as_slices, shifted

_SMALLEST_IMAGE, _CELLS = 48, 96
# Curvature is the absolute second difference. Each pair of thresholds on it is a share of the
# span, and a multiple of a reference: the picture's quantile, or other sharp regions' peaks.
_QUANTILE = 0.8
_SEED, _SEED_RATIO = 0.2, 2.5  # For a cell to be a candidate.
_PEAK, _PEAK_RATIO = 0.4, 1.6  # For a stamp's sharpest cell.
_EDGE, _EDGE_RATIO = 0.06, 1.5  # For an edge to be followed.
_LEAST_ASPECT = 2.2  # A caption's length over its height.
_CORNER = 0.3  # The share of each side within which a logo lies.
_LARGEST_SHARE, _MOST_STAMPS = 0.15, 24  # Of the image's area; and candidates in one image.
_LEAST_INK, _INK_RANGE = 24, 0.12  # Pixels; and a share of the ink's contrast.
_UNBLURRED = 0.1  # Power in the kernel's stopband over that in its passband.
_ANY_BLUR = "gaussian:sigma=1.5"


@dataclass(frozen=True, eq=False)
class Stamp:
    """A window of one channel, with masks of the overlay (`drawn`) and its strokes (`ink`)."""

    window: Window
    channel: Tensor
    drawn: Mask
    ink: Mask

    def escaped(self, kernel: Tensor) -> bool:
        """Whether `kernel` cannot have blurred it. Clipped lights are sharp, but kernel-shaped."""
        core = (kernel > 0.3 * kernel.max()).double()
        wide = [length + side - 1 for length, side in zip(self.ink.shape, core.shape, strict=True)]
        blur = Blur(core, wide, "valid")
        inside = blur.adjoint(torch.from_numpy(self.ink).double()) > 0.85 * core.sum()
        opened = blur(inside.double()).numpy() > 0.5
        return self.sharpness(kernel) > max(_UNBLURRED, float(opened[self.ink].mean()) ** 3 * 0.8)

    def sharpness(self, kernel: Tensor) -> float:
        """Whitened power in the kernel's stopband over its passband; 0 if the MTF explains it."""
        spectrum = Periodogram(self.channel[None])
        band = (spectrum.radius > 0.06) & (spectrum.radius < 0.45)
        response, order = spectrum.response(kernel)[band].sort()
        found, expected = (
            float(power[: len(order) // 3].mean() / power[-len(order) // 6 :].mean())
            for power in ((spectrum.power * spectrum.radius.square())[band][order], response)
        )
        return found if found > 4 * expected else 0.0


def find_stamps(raster: Raster, levels: Levels, ignored: Bitmap) -> list[Stamp]:
    """Regions far sharper than the picture, shaped or placed like an overlay, in one colour."""
    if min(raster.shape) < _SMALLEST_IMAGE:
        return []
    cell = max(3, min(raster.shape) // _CELLS)
    curvature = _cell_curvature(raster, levels, ignored, cell)
    usual = np.quantile(curvature, _QUANTILE)
    seeds = curvature > max(_SEED, _SEED_RATIO * usual)
    labels, count = ndimage.label(ndimage.binary_dilation(seeds, np.ones((3, 3))))
    if count > _MOST_STAMPS:
        return []
    threshold, blur = max(_EDGE, _EDGE_RATIO * usual), kernels.parse_spec(_ANY_BLUR)
    stamps, others = [], [usual]
    for box in ndimage.find_objects(labels):
        rows, columns = (
            axis[cell * part.start : cell * part.stop]
            for part, axis in zip(box, raster.whole, strict=True)
        )
        placed = _is_placed_like_one((rows, columns), raster.shape, cell)
        stamp = _trace(raster, levels, ignored, (rows, columns), threshold) if placed else None
        if stamp is not None and stamp.sharpness(blur) > _UNBLURRED:
            stamps.append((stamp, curvature[box].max()))
        else:
            others.append(curvature[box].max())
    # Light streaks are sharp too, but they recur all over the picture.
    least = max(_PEAK, _PEAK_RATIO * np.quantile(others, 0.75))
    return [stamp for stamp, peak in stamps if peak > least]


def pixels_of(stamps: list[Stamp], shape: tuple[int, int]) -> Bitmap:
    """All that they cover."""
    pixels = Bitmap(shape)
    for stamp in stamps:
        pixels.add(stamp.window, stamp.drawn)
    return pixels


def _curvatures(image: Tensor) -> Tensor:
    """The absolute second difference in four directions, at its maximum over the channels."""
    padded, (height, width) = pad(image, [1] * 4, mode="replicate"), image.shape[1:]
    doubled, sizes = 2 * image, []
    for down, along in ((0, 1), (1, 0), (1, 1), (1, -1)):
        ahead, behind = padded[:, 1 + down :, 1 + along :], padded[:, 1 - down :, 1 - along :]
        pair = ahead[:, :height, :width] + behind[:, :height, :width]
        sizes.append(pair.sub_(doubled).abs_().amax(0))
    return torch.stack(sizes)


def _cell_curvature(raster: Raster, levels: Levels, ignored: Bitmap, cell: int) -> np.ndarray:
    """For each cell, the least over directions of the largest curvature nearby."""
    strips = []
    for band in raster.bands():
        window = raster.around(band, 1)
        curvatures = _curvatures(levels.normalised(raster.read(window)).float())
        if ignored:
            near = ndimage.maximum_filter(ignored.read(window), 3)
            curvatures.masked_fill_(torch.from_numpy(near).to(curvatures.device), 0)
        curvatures = curvatures.narrow(1, band[0].start - window[0].start, len(band[0]))
        strips.append(
            pad(curvatures, (0, -curvatures.shape[2] % cell)).unflatten(2, (-1, cell)).amax(3).cpu()
        )
    cells = max_pool2d(torch.cat(strips, 1), (cell, 1), ceil_mode=True)
    return dilated(cells, 1).amin(0).numpy()


def _is_placed_like_one(window: Window, shape: tuple[int, int], cell: int) -> bool:
    short, long = sorted(max(cell, len(part) - 4 * cell) for part in window)
    cornered = all(
        part.stop < _CORNER * length or part.start > (1 - _CORNER) * length
        for part, length in zip(window, shape, strict=True)
    )
    return short * long < _LARGEST_SHARE * shape[0] * shape[1] and (
        cornered or long > _LEAST_ASPECT * short
    )


def _trace(
    raster: Raster, levels: Levels, ignored: Bitmap, box: Window, threshold: float
) -> Stamp | None:
    """The edges that run through `box` and all that they enclose, if they are of one colour."""
    window = raster.around(box, max(map(len, box)) // 2)
    image = levels.normalised(raster.read(window)).float().cpu()
    edges = (_curvatures(image)[:2].amax(0) > threshold).numpy()
    edges &= ~ndimage.maximum_filter(ignored.read(window), 3)
    pieces, _ = ndimage.label(ndimage.maximum_filter(edges, 7))  # A word's letters are one piece.
    inside = as_slices(shifted(box, window))
    edges &= np.isin(pieces, pieces[inside][edges[inside]])
    if edges.sum() < _LEAST_INK:
        return None
    drawn = ndimage.binary_fill_holes(ndimage.maximum_filter(edges, 3))
    (tight,) = ndimage.find_objects(ndimage.maximum_filter(drawn, 9).astype(int))
    image, drawn = image[:, *tight], drawn[tight]
    # Ink has the highest contrast with the background, and is nearly constant at that contrast.
    values = image.numpy()
    ground = np.median(values[:, ~drawn | drawn.all()], 1)[:, None, None]
    for contrast in sorted((*(values - ground), *(ground - values)), key=lambda c: -c[drawn].max()):
        full = np.quantile(contrast[drawn], 0.99)
        ink = drawn & (contrast > 0.5 * full)
        even = ink.sum() >= _LEAST_INK and np.quantile(contrast[ink], 0.8) > (1 - _INK_RANGE) * full
        if full > _SEED and even:
            place = window[0][tight[0]], window[1][tight[1]]
            return Stamp(place, torch.from_numpy(contrast), drawn, ink)
    return None
