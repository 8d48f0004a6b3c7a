"""Speed against deepinv, which only this benchmark needs."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import fmean

import deepinv
import torch
from torch import Tensor

import deblur
from deblur.cli.console import show_table
from deblur.ground.devices import has_fast_bfloat16
from scripts.benchmarks.suites import Case, cases
from scripts.benchmarks.timing import median_seconds

# Weight, step size, inner and outer iterations, from a grid searched against the true images.
# "converged" solves the peer's own problem; "trimmed" is its quickest setting of equal PSNR.
_SETTINGS = {
    ("gauss", "converged"): (8e-4, 100, 20, 25),
    ("gauss", "trimmed"): (8e-4, 150, 2, 20),
    ("shake", "converged"): (8e-4, 100, 20, 25),
    ("shake", "trimmed"): (8e-4, 400, 2, 20),
}
_IMAGES, _NOISE = 4, 0.01
_DRUNET_PASSES = 8


def peer_tv(weight: float, step_size: float, inner: int, outer: int, case: Case) -> Tensor:
    """deepinv's ADMM with its TV prior and its exact Fourier data step."""
    physics = deepinv.physics.BlurFFT(case.blurred.shape, case.kernel[None, None])
    model = deepinv.optim.ADMM(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.TVPrior(n_it_max=inner),
        lambda_reg=weight,
        stepsize=step_size,
        max_iter=outer,
        # Its default start for the multiplier costs it some twenty iterations.
        custom_init=lambda y, physics: {"est": (y, torch.zeros_like(y))},
    )
    with torch.no_grad():
        image: Tensor = model(case.blurred[None], physics)[0]
    return image


def _our_tv(case: Case) -> Tensor:
    return deblur.restore(case.blurred, case.kernel, prior="tv", boundary="circular").image


def _our_quick_tv(case: Case) -> Tensor:
    """Told the noise, as the peer's tuned weight tells it."""
    return deblur.restore(case.blurred, case.kernel, _NOISE, "tv", "circular", effort="quick").image


def _score_all(method: Callable[[Case], Tensor], found: list[Case]) -> float:
    return fmean(case.score(method(case)) for case in found)


def total_variation(data: Path) -> None:
    """`restore` with nothing tuned and the noise estimated, against a tuned peer."""
    rows = []
    for (suite, label), settings in _SETTINGS.items():
        found = list(islice(cases(suite, data), _IMAGES))
        methods = partial(peer_tv, *settings), _our_tv, _our_quick_tv
        runs = [partial(_score_all, method, found) for method in methods]
        times = median_seconds(*runs, rounds=5)
        for name, run, seconds in zip(
            ("Peer", "restore", "quick, with the noise"), runs, times, strict=True
        ):
            figures = f"{run():.2f}", f"{seconds:.3f}", f"{times[0] / seconds:.1f}"
            rows.append((suite, label, name, *figures))
    show_table(("Suite", "Peer's settings", "Method", "dB", "Seconds", "Ratio"), rows)


def learned(data: Path) -> None:
    """A whole `learned` restoration at 256×256, against passes of an untrained DRUNet."""
    case = next(cases("shake", data))
    drunet = deepinv.models.DRUNet(in_channels=1, out_channels=1, pretrained=None).eval()

    bfloat16 = has_fast_bfloat16(case.blurred.device)  # Emulated, it takes many minutes.

    def passes() -> None:
        with torch.no_grad(), torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
            for _ in range(_DRUNET_PASSES):
                drunet(case.blurred[None], 0.05)

    ours = [
        partial(deblur.restore, case.blurred, case.kernel, boundary=each)
        for each in ("circular", "unknown")
    ]
    theirs, *times = median_seconds(passes, *ours, rounds=3)
    show_table(
        ("Boundary", "Ours/s", "DRUNet/s", "Ratio"),
        [
            (boundary, *(f"{value:.2f}" for value in (time, theirs, theirs / time)))
            for boundary, time in zip(("circular", "unknown"), times, strict=True)
        ],
    )
