"""What is of the sensor and not the scene: stuck pixels, and bands along rows or columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from deblur.burst.frames import Frame
from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.defects.hot_pixels import HotPixels
from deblur.diagnosis.tone.levels import Levels
from deblur.formation.neighbourhoods import box_mean
from deblur.formation.raster import Raster, Window, as_slices

Item = TypeVar("Item")

_WITNESSES = 5  # The frames whose median stands for all.
_STRIPS, _STRIP_WIDTH = 8, 24  # Where each row's offset is read.
_LEAST_FLAT = 24  # Pixels of a row that must be flat for that.
_BANDED = 3.0  # Most offsets' size over their error. A few strong ones are the scene's wires.


def without_stuck_pixels(images: Sequence[Raster]) -> list[Raster]:
    """Those that stay in place in most frames take their neighbours' median."""
    first = images[0]
    common = first.blank(*first.shape)
    for band in first.bands():
        some = [image.read(band) for image in _spread(images)]
        common.write(band, torch.stack(some).median(0).values)
    none = Bitmap(first.shape)
    stuck, count = HotPixels.of(common, Levels.of(common, none), none).under(None)
    if not count:
        return list(images)
    places = np.array(stuck.read(first.whole).nonzero())[:, :, None]
    rows, columns = places + np.mgrid[-1:2, -1:2].reshape(2, 1, -1)
    around = rows.clip(0, first.shape[0] - 1), columns.clip(0, first.shape[1] - 1)
    mended = [image.copy_of(image.whole) for image in images]
    for image in mended:
        for band in image.bands():
            values, is_here = (
                image.read(wide := image.around(band, 1)),
                np.isin(places[0, :, 0], band[0]),
            )
            near = values[:, around[0][is_here] - wide[0].start, around[1][is_here]]
            row, column = places[:, is_here, 0]
            values[:, row - wide[0].start, column] = near.median(-1).values
            image.write(wide, values)
    return mended


def without_bands(frames: list[Frame]) -> list[Frame]:
    """Each row and column loses its offset from the frames' median, as read where that is flat."""
    return [_debanded(frame, _spread(frames)) for frame in frames] if frames[2:] else frames


def _debanded(frame: Frame, witnesses: Sequence[Frame]) -> Frame:
    back = frame.homography.inverse()
    views = [each.moved(back) for each in witnesses]
    rows, columns = (_offsets(frame, views, axis) for axis in (0, 1))
    if not (rows.any() or columns.any()):
        return frame
    raster = frame.raster.copy_of(frame.raster.whole)
    for band in raster.bands():
        offsets = rows[:, as_slices(band)[0], None] + columns[:, None]
        raster.write(band, raster.read(band) - offsets / frame.gain.to(offsets))
    return replace(frame, raster=raster)


def _offsets(frame: Frame, views: list[Frame], axis: int) -> Tensor:
    """``(C, length)``, at the reference's exposure; zeros unless they stand out from the noise."""
    along, across = frame.raster.whole[axis], frame.raster.whole[1 - axis]
    differences, slopes = [], []
    for start in sorted(
        {n * max(0, len(across) - _STRIP_WIDTH) // (_STRIPS - 1) for n in range(_STRIPS)}
    ):
        strip = across[start : start + _STRIP_WIDTH]
        window: Window = (strip, along) if axis else (along, strip)
        seen = torch.stack(
            [x.where(is_known, torch.nan) for x, is_known in (v.read(window) for v in views)]
        )
        median = seen.nanmedian(0).values.movedim(1 + axis, 1)
        differences.append(frame.exposed(frame.raster.read(window)).movedim(1 + axis, 1) - median)
        smooth = box_mean(median.nan_to_num().mean(0), 9) / box_mean(torch.ones_like(median[0]), 9)
        slopes.append(torch.hypot(*torch.gradient(smooth)))
    difference, slope = torch.cat(differences, 2), torch.cat(slopes, 1)
    halves = difference.where(slope <= slope.median(), torch.nan).tensor_split(2, 2)
    left, right = (half.nanmedian(2).values for half in halves)
    is_read = torch.minimum(*(half.isfinite().sum(2) for half in halves)) >= _LEAST_FLAT / 2
    # A band runs the whole way, so the halves' sum shows it and their difference shows the error.
    offsets, errors = (((left + sign * right) / 2).where(is_read, 0) for sign in (1, -1))
    is_banded = offsets[is_read].abs().nanmedian() > _BANDED * errors[is_read].abs().nanmedian() > 0
    return offsets * (bool(is_banded) and frame.exposure == 1)


def _spread(frames: Sequence[Item]) -> list[Item]:
    return [frames[n] for n in np.unique(np.linspace(0, len(frames) - 1, _WITNESSES).astype(int))]
