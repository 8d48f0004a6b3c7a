"""Sections through a volume before and after, and through its PSF."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from deblur.plots.style import MARK

Planes = Sequence[NDArray[Any]]

_BRIGHTEST, _PSF_GAMMA = 0.9995, 0.4


def sections(before: Planes, after: Planes, psf: NDArray[Any]) -> Figure:
    """xy above xz, through the brightest row of the plane with most contrast."""
    depth = int(np.argmax([np.nan_to_num(plane[::2, ::2]).std() for plane in after]))
    row = int(np.nan_to_num(after[depth]).sum(1).argmax())
    height, width = after[0].shape
    ratios = [min(2.0, max(0.4, side / width)) for side in (height, len(after))]
    figure = Figure(figsize=(11, 3.5 * sum(ratios) + 0.8), layout="constrained")
    grid = figure.subplots(2, 3, height_ratios=ratios)
    shown = psf.clip(0) ** _PSF_GAMMA
    volumes = {
        "Before": (before, depth, row),
        "After": (after, depth, row),
        "PSF": (shown, len(psf) // 2, psf.shape[1] // 2),
    }
    for (title, (volume, z, y)), (above, below) in zip(volumes.items(), grid.T, strict=True):
        cuts = np.nan_to_num(volume[z]), np.nan_to_num(np.stack([plane[y] for plane in volume]))
        values = np.concatenate([cut.ravel() for cut in cuts])
        limits = {"vmin": values.min(), "vmax": np.quantile(values, _BRIGHTEST)}
        for axes, cut, name, mark in ((above, cuts[0], "xy", y), (below, cuts[1], "xz", z)):
            axes.imshow(cut, cmap="gray", interpolation="nearest", **limits)
            axes.axhline(mark, xmax=0.04, color=MARK)
            axes.set_title(f"{title}, {name}", fontsize=10)
            axes.set_axis_off()
    return figure
