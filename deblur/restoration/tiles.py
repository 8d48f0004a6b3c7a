"""Cut a region into overlapping tiles, and join their results without a seam."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product

import torch
from torch import Tensor

from deblur.feasibility.kernels import core_sides
from deblur.feasibility.operators.fourier import (
    fast_length,
    from_spectrum,
    power,
    transfer_function,
)
from deblur.feasibility.operators.gradient import gradient_power
from deblur.formation.raster import Raster, Window, shifted
from deblur.priors.unet import GRID

CANVAS = 1152  # Larger squares take a 24-megapixel colour restoration past 2.5 GiB.
# Smaller ones suit a processor's cache, for as long as they are several times their overlap.
_SNUG_SHARE, _SNUG_OVERLAPS = 0.72, 6
_LARGEST_TILE = 2  # In canvases, for one that is restored reduced.
_LEAST_MARGIN, _LONGEST_ECHO = 24, 5
_WIENER_WEIGHT, _NEGLIGIBLE = 100.0, 3e-2
_SHORT_KERNEL = 25
_VOXELS_PER_PIXEL = 21  # A volume's canvas holds so many times the pixels of a photograph's.
_SMALLEST_VOLUME_TILE, _LEAST_VOLUME_MARGIN = 48, 16
_HELD_LIGHT = 0.9  # The share of a 3-D PSF's light that counts for its width.
_BLEND = 8  # Neighbours fade into each other over twice this many pixels.


@dataclass(frozen=True)
class Span:
    """One tile along one axis: what it keeps, and over how many pixels it fades in."""

    kept: range
    fade: int


def canvas_on(device: torch.device) -> int:
    """A graphics card wants much work in each call, and has memory of its own."""
    return CANVAS * (2 if device.type == "cuda" else 1)


def margins(kernel: Tensor, noise: float, is_narrow: bool = False) -> list[int]:
    """How far the errors at a tile's edge reach into it, down and across.

    That is the reach of the inverse filter: short for a soft blur, but several times the length
    of a straight one, whose echoes repeat. In a volume it is the PSF's own half width.
    If it `is_narrow`, the prior gets less room beyond that, and an edge may err by a few levels.
    """
    if kernel.ndim == 3:
        profiles = (kernel.sum((0, dim)).cumsum(0) / kernel.sum() for dim in (2, 1))
        widths = (int(((each - 0.5).abs() < _HELD_LIGHT / 2).sum()) for each in profiles)
        return [_LEAST_VOLUME_MARGIN + width // 2 for width in widths]
    sides = [fast_length(_LONGEST_ECHO * 2 * side + 2 * _LEAST_MARGIN) for side in kernel.shape]
    transfer = transfer_function(kernel.float(), (sides[0], sides[1]))
    regulariser = _WIENER_WEIGHT * noise**2 * gradient_power(kernel.new_empty(sides).float())
    energy = from_spectrum(transfer.conj() / (power(transfer) + regulariser), sides).square()
    # The echoes of a long kernel are too broad for a prior to remove, so less of them may remain.
    negligible = _NEGLIGIBLE * min(1, _SHORT_KERNEL / max(kernel.shape)) ** 2 * energy.sum()
    result, least = [], _LEAST_MARGIN // 2 if is_narrow else _LEAST_MARGIN
    for axis, side in enumerate(kernel.shape):
        profile = energy.sum(1 - axis)
        beyond = (profile + profile.flip(0))[: len(profile) // 2].flip(0).cumsum(0)
        result.append(least + max(side, int((beyond > negligible).sum())))
    return result


def within_canvas(canvas: int, kernel: Tensor, margins: list[int], reduction: int) -> int:
    """The tile that fills a canvas with its margins, or a third of it if they leave less.

    The kernel and margins are those of the reduced image, and the tile is in the full one's pixels.
    """
    overlap = 2 * max(margins) + max(kernel.shape)
    snug = min(canvas, max(round(_SNUG_SHARE * canvas), _SNUG_OVERLAPS * overlap))
    return min(reduction * max(canvas // 3, snug - overlap), _LARGEST_TILE * canvas)


def within_volume(pixels: float, kernel: Tensor, margins: list[int], planes: int) -> int:
    """Likewise for a volume, with the memory of a photograph's canvas of so many `pixels`."""
    depth, *sides = (
        max(core, n // 2) for core, n in zip(core_sides(kernel), kernel.shape, strict=True)
    )
    side = math.isqrt(int(_VOXELS_PER_PIXEL * pixels / (planes + depth + 8)))
    return max(_SMALLEST_VOLUME_TILE, side - 2 * max(margins) - max(sides) - 8)


def spans(region: range, tile: int, margin: int) -> list[Span]:
    """Tiles of nearly equal size that cover `region` of an axis."""
    count = math.ceil(len(region) / tile) if len(region) > tile + 2 * margin else 1
    cuts = [region.start + len(region) * index // count for index in range(count + 1)]
    return [
        Span(
            range(max(region.start, start - _BLEND), min(region.stop, stop + _BLEND)),
            2 * _BLEND if start > region.start else 0,
        )
        for start, stop in pairwise(cuts)
    ]


def reach(kept: range, length: int, margin: int, wrap: bool, reduction: int) -> range:
    """What must be read of an axis of `length`; the margin is in reduced pixels."""
    # Tiles start on the learned prior's coarsest grid, so that all see the same phase.
    grid, room = GRID * reduction, margin * reduction - _BLEND
    read = range((kept.start - room) // grid * grid, kept.stop + room)
    return read if wrap else range(max(0, read.start), min(length, read.stop))


def map_tiles(
    result: Raster,
    region: Window,
    layout: tuple[list[Span], list[Span]],
    transform: Callable[[Window], Tensor],
) -> Raster:
    """`result`, filled with a region of the image by restoring each tile, in row-major order."""
    for rows, columns in product(*layout):
        kept = rows.kept, columns.kept
        image, place = transform(kept), shifted(kept, region)
        # Fade in from what the tiles to the left and above have written.
        if columns.fade:
            strip = result.read((place[0], place[1][: columns.fade]))
            image[:, :, : columns.fade] = _fade(strip, image[:, :, : columns.fade], -1)
        if rows.fade:
            strip = result.read((place[0][: rows.fade], place[1]))
            image[:, : rows.fade] = _fade(strip, image[:, : rows.fade], -2)
        result.write(place, image)
    return result


def _fade(old: Tensor, new: Tensor, dim: int) -> Tensor:
    weight = torch.linspace(0, 1, new.shape[dim], dtype=new.dtype, device=new.device)
    return old.lerp(new, weight[:, None] if dim == -2 else weight)
