"""PSNR with a known kernel. The product is told the kernel and the boundary model only."""

from statistics import fmean

import skimage.data
import torch

import deblur
from deblur.cli.console import show_table
from scripts.benchmarks.options import Options
from scripts.benchmarks.suites import SUITES, Case, cases, from_bytes, synthetic

_PRIORS = ("tv", "learned")
_NOISES = (0.002, 0.01, 0.03, 0.08)
_KERNELS = ("gaussian:sigma=1.6", "motion:length=13,angle=35", "disk:radius=3")


def _score(case: Case, prior: str, effort: str) -> float:
    restored = deblur.restore(
        case.blurred,
        case.kernel,
        prior=prior,
        boundary=case.boundary,
        effort=effort,
        kind="photograph",
    )
    return case.score(restored.image)


def _means(found: list[Case], effort: str) -> list[float]:
    return [fmean(_score(case, prior, effort) for case in found) for prior in _PRIORS]


def suites(options: Options) -> None:
    """The five suites."""
    rows = []
    for suite in SUITES:
        found = list(cases(suite, options.data))
        blurred = fmean(case.score(case.blurred) for case in found)
        restored = _means(found, options.effort)
        rows.append((suite, *(f"{value:.2f}" for value in (blurred, *restored))))
    show_table(("Suite", "Blurred", *_PRIORS), rows)


def other_fields(options: Options) -> None:
    """Kinds of image that are not photographs, none of them trained on; the mean of three blurs."""
    pictures: dict[str, torch.Tensor] = {
        "text": from_bytes(skimage.data.page()[:, :256]),
        "micrograph": from_bytes(skimage.data.immunohistochemistry()[:256, :256]),
        "star field": from_bytes(skimage.data.hubble_deep_field()[300:556, 400:656]),
    }
    rows = []
    for name, sharp in pictures.items():
        cells = []
        for noise in _NOISES:
            found = [
                synthetic(name, sharp, deblur.load_kernel(spec), noise, 0, crop=False)
                for spec in _KERNELS
            ]
            cells.append(" / ".join(f"{mean:.2f}" for mean in _means(found, options.effort)))
        rows.append((name, *cells))
    show_table((" / ".join(_PRIORS), *(f"Noise {noise}" for noise in _NOISES)), rows)
