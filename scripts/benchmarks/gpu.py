"""Check a device against the CPU, time it, and write its table."""

import math
import platform
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypeVar

import numpy as np
import skimage.data
import torch
from scipy import ndimage
from torch import Tensor

import deblur
from deblur.experiments.compare import PAPER_KERNEL, PAPER_SOLVERS, degrade
from deblur.feasibility.kernels import gaussian
from deblur.feasibility.metrics import snr
from deblur.files.disk import atomic_write, prepare_folder
from scripts.benchmarks.agreement import Check

Result = TypeVar("Result")

_MOTION = "motion:length=15,angle=30"
_NOISE, _BACKGROUND = 0.01, 10
_ROUNDS, _SECONDS = 5, 30  # After a warm-up, so many runs; but none begins after so many seconds.


class Job(NamedTuple):
    """`work` restores `blurred` towards `truth`."""

    name: str
    work: Callable[[Tensor], Tensor]
    blurred: Tensor
    truth: Tensor


def sample() -> Tensor:
    """512×512 RGB."""
    return torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1).contiguous() / 255


def jobs() -> Iterator[Job]:
    """Each one's images are made on the CPU, when its turn comes."""
    sharp = sample()
    blurred = degrade(sharp, deblur.Blur(PAPER_KERNEL, (512, 512)), _NOISE, seed=0)
    for name in PAPER_SOLVERS:
        yield Job(f"`{name}`, 100 iterations, 512×512 RGB", partial(_solved, name), blurred, sharp)
    blurred = degrade(sharp, deblur.Blur(_MOTION, (512, 512)), _NOISE, seed=0)
    large = (each.repeat(1, 6, 8)[:, :3000, :4000].contiguous() for each in (blurred, sharp))
    yield Job("12 megapixels, kernel given", lambda x: deblur.restore(x, _MOTION).image, *large)
    yield Job("512×512 RGB, kernel estimated", lambda x: deblur.restore(x).image, blurred, sharp)
    yield Job("Photon counts, 64×256×256", _deconvolved, *_volume())


def run(device: torch.device, checks: Sequence[Check], timed: Iterator[Job], table: Path) -> bool:
    """Whether all went well. One failure does not hide the others, and the table tells of it."""
    prepare_folder(table.parent)
    began, face, failed = time.perf_counter(), sample()[:, 60:156, 170:274].contiguous(), []
    _say(heading := f"{_name_of(device)}, torch {torch.__version__}")
    for check in checks:
        gap = _attempted(partial(check.gap, face, device), math.nan)
        failed += [check.work.__name__] * (not gap <= check.tolerance)
        _say(f"{check.work.__name__:22} {gap:8.1e} from the CPU; {check.tolerance:.0e} is allowed")
    rows = ["| Work | Time | Runs | Gain in SNR | Peak memory |", "|---|---|---|---|---|"]
    for job in timed:
        figures = _attempted(partial(_measured, job, device), None)
        failed += [job.name] * (figures is None)
        rows.append(f"| {job.name} | {figures or 'Failed | | |'} |")
        _say(rows[-1])
    verdict = f"All {len(checks)} checks agree with the CPU."
    if failed or device.type == "cpu":
        verdict = f"Failed: {'; '.join(failed)}." if failed else "This is no GPU's table."
    with atomic_write(table) as file:
        file.write("\n".join([f"{heading}. {verdict}", "", *rows, ""]).encode())
    _say(f"{verdict} It is in {table}, after {time.perf_counter() - began:.0f} s.")
    return not failed


def _measured(job: Job, device: torch.device) -> str:
    """From an image on the device to a result there. A first run that is long is the only one."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    image, seconds = job.blurred.to(device), list[float]()
    while len(seconds) <= _ROUNDS and sum(seconds) < _SECONDS:
        began = time.perf_counter()
        (result := job.work(image)).sum().item()  # Waits for the device.
        seconds.append(time.perf_counter() - began)
    seconds = seconds[1:] or seconds
    gain = snr(result.cpu(), job.truth) - snr(job.blurred, job.truth)
    if not gain > 0:
        raise RuntimeError(f"the result gains {gain:.2f} dB, so its time would mean nothing")
    peak = torch.cuda.max_memory_allocated(device) / 2**30 if device.type == "cuda" else None
    memory = "" if peak is None else f"{peak:.2f} GiB"
    return f"{median(seconds):.3g} s | {len(seconds)} | {gain:.2f} dB | {memory}"


def _solved(name: str, observed: Tensor) -> Tensor:
    blur = deblur.Blur(PAPER_KERNEL, observed.shape[1:]).to(observed)
    ball = deblur.Ball(observed, _NOISE * math.sqrt(observed.numel()))
    problem = deblur.SplitFeasibility(blur, deblur.WholeSpace(), ball)
    return deblur.solve(problem, name, start=observed, max_iterations=100).x


def _volume() -> tuple[Tensor, Tensor]:
    """The counts of some blobs, less their background, and the blobs."""
    random = np.random.default_rng(0)
    truth = ndimage.gaussian_filter(3e4 * (random.random((64, 256, 256)) < 1 / 4000), 1.5)
    counts = random.poisson(ndimage.gaussian_filter(truth, (2, 1.5, 1.5)) + _BACKGROUND)
    return torch.from_numpy(counts - _BACKGROUND).float(), torch.from_numpy(truth).float()


def _deconvolved(counts: Tensor) -> Tensor:
    psf = gaussian(1.5, sigma_z=2)
    return deblur.restore(counts + _BACKGROUND, psf, "poisson", background=_BACKGROUND).image


def _attempted(work: Callable[[], Result], otherwise: Result) -> Result:
    try:
        return work()
    except Exception:  # A backend may raise anything, and the trace is what its mender needs.
        traceback.print_exc()
        return otherwise


def _name_of(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    threads = f", {torch.get_num_threads()} threads" * (device.type == "cpu")
    return f"{device.type.upper()} on {platform.machine()}{threads}"


def _say(line: str) -> None:
    sys.stdout.write(line + "\n")
    sys.stdout.flush()
