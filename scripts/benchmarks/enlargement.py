"""Twofold enlargement of blurred pictures through an operator, against bicubic interpolation."""

from pathlib import Path
from statistics import fmean

from torch.nn.functional import interpolate

import deblur
from deblur.cli.console import show_table
from deblur.experiments.compare import degrade
from deblur.feasibility.metrics import psnr
from scripts.benchmarks.suites import read_image

_KERNELS, _NOISE = ("box:size=1", "gaussian:sigma=1", "gaussian:sigma=2"), 0.01


def run(data: Path) -> None:
    """Mean PSNR on Set12. `restore` estimates the noise."""
    images, rows = [read_image(file) for file in sorted(data.glob("set12/*.png"))], []
    for kernel in _KERNELS:
        scores = []
        for sharp in images:
            operator = deblur.Downsample(2) @ deblur.Blur(kernel, sharp.shape[-2:], "reflect")
            small = degrade(sharp, operator, _NOISE, seed=0)
            results = [interpolate(small[None], scale_factor=2, mode="bicubic")[0]]
            results += [deblur.restore(small, operator, prior=p).image for p in ("tv", "learned")]
            scores.append([psnr(result, sharp) for result in results])
        rows.append((kernel, *(f"{fmean(column):.2f}" for column in zip(*scores, strict=True))))
    show_table(("Kernel", "Bicubic", "tv", "learned"), rows)
