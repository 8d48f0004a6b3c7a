"""The sheet that ``--preview`` writes."""

from typing import BinaryIO

import numpy as np
import torch

from deblur.files import images
from deblur.files.page import Page
from deblur.plots.residual import with_residual
from deblur.plots.sections import sections
from deblur.plots.sheets import before_and_after
from deblur.plots.style import write_figure
from deblur.restoration.result import Result


def write_preview(file: BinaryIO, before: list[Page], after: list[Page], result: Result) -> None:
    """Of the first page, or of the first volume's first channel."""
    found, fit = result.diagnosis, result.fit
    if found.kernel.ndim == 3:
        planes = [[page.pixels[..., 0] for page in pages] for pages in (before, after)]
        figure = sections(planes[0], planes[1], np.asarray(found.kernel))
    else:
        old, new = (torch.nan_to_num(images.to_tensor(p[0]), 0, 0, 0) for p in (before, after))
        stretch = before[0].pixels.itemsize > 1
        figure = before_and_after(
            old, new, found.varying or found.kernel, found.runners_up, stretch
        )
    if fit is not None:
        figure = with_residual(figure, fit.residual, str(fit))
    write_figure(figure, file, "png")
