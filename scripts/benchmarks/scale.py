"""Time and peak memory of whole `deblur restore` processes, beside the last release's."""

import io
import math
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from statistics import fmean, median

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import deblur
from deblur.cli.console import show_table
from deblur.experiments.compare import degrade
from deblur.files.conversion import quantised
from deblur.files.images import SAMPLE
from deblur.metrics import psnr
from scripts.benchmarks.suites import read_image

KERNEL, RELEASE = "motion:length=15,angle=30", "45bc5ea"
_ROOT, _PATCH = Path(__file__).resolve().parents[2], 256
# Linux's own high-water mark, since `ru_maxrss` would count this process's memory too.
_COMMAND = """
import atexit, pathlib
from deblur.cli.app import main
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(status.read_text().split("VmHWM:")[1].split()[0]))
main()
"""


@dataclass(frozen=True)
class _Run:
    seconds: float
    gibibytes: float
    output: Path


def _restore(source: Path, image: Path, output: Path, *options: str) -> _Run:
    """With the package in the folder `source`."""
    command = [sys.executable, "-P", "-c", _COMMAND, "restore", str(image), "-o", str(output)]
    began, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(source)}
    printed = subprocess.check_output([*command, "--overwrite", *options], env=environment)
    return _Run(time.perf_counter() - began, int(printed.split()[-1]) / 2**20, output)


def _mosaic(patches: list[Tensor], megapixels: float) -> Tensor:
    """Of 3:2, from squares of one size."""
    height = round(math.sqrt(megapixels * 1e6 / 1.5))
    width, side, supply = round(1.5 * height), patches[0].shape[-1], cycle(patches)
    rows = (
        torch.cat([next(supply) for _ in range(0, width, side)], 2) for _ in range(0, height, side)
    )
    return torch.cat(list(rows), 1)[:, :height, :width]


def _write_jpeg(path: Path, image: Tensor) -> Path:
    Image.fromarray(quantised(image.permute(1, 2, 0).numpy(), 1, 8)).save(path, quality=95)
    return path


def _write_sample(path: Path, megapixels: float) -> Path:
    """The sample repeated, blurred and noisy, with its clipped highlights."""
    patch = degrade(read_image(SAMPLE), deblur.Blur(KERNEL, (512, 512)), 0.005, seed=0)
    return _write_jpeg(path, _mosaic([patch], megapixels))


def run(sizes: list[float]) -> None:
    """The default prior with a known kernel, from start-up to the written file."""
    rows = []
    for megapixels in sizes:
        with tempfile.TemporaryDirectory() as folder:
            path = _write_sample(Path(folder, "large.jpg"), megapixels)
            found = _restore(_ROOT, path, path.with_stem("restored"), "--kernel", KERNEL)
        figures = found.seconds, found.seconds / megapixels, found.gibibytes
        rows.append((f"{megapixels:g}", *(f"{value:.2f}" for value in figures)))
    show_table(("Megapixels", "Seconds", "For each megapixel", "Peak/GiB"), rows)


def against_release(data: Path, rounds: int) -> None:
    """Large photographs by this checkout and by the release, in turn."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", RELEASE, "deblur"], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as packed:
            packed.extractall(folder, filter="data")
        _fine_detail(data, folder, rounds)
        _missed_focus(data, folder)
        _shakes(data, folder)


def _fine_detail(data: Path, release: Path, rounds: int) -> None:
    pictures = [*data.glob("set3c/*.png"), *data.glob("kohler/?.jpg")]
    patches = [
        patch
        for path in sorted(pictures)
        for strip in read_image(path).unfold(1, _PATCH, _PATCH).unbind(1)
        for patch in strip.transpose(1, 2).unfold(2, _PATCH, _PATCH).unbind(2)
    ]
    sharp, kernel = _mosaic(patches, 12), data / "kernels/levin2.csv"
    blur = deblur.Blur(deblur.load_kernel(kernel).float(), sharp.shape[1:], "reflect")
    blurred = quantised(degrade(sharp, blur, 0.01, seed=0).permute(1, 2, 0).numpy(), 1, 8)
    Image.fromarray(np.ascontiguousarray(blurred)).save(path := release / "detail.bmp")
    rows = []
    for prior in ("learned", "tv"):
        options = "--kernel", str(kernel), "--prior", prior
        turns = [(release, release / "theirs.bmp"), (_ROOT, release / "ours.bmp")] * rounds
        runs = [_restore(source, path, output, *options) for source, output in turns]
        theirs, ours = (median(each.seconds for each in runs[n::2]) for n in (0, 1))
        scores = (psnr(read_image(each.output), sharp) for each in runs[-2:])
        rows.append((prior, *(f"{x:.2f}" for x in (theirs, ours, theirs / ours, *scores))))
    show_table(("12 MP", "Release/s", "Ours/s", "Ratio", "Release/dB", "Ours/dB"), rows)


def _missed_focus(data: Path, release: Path) -> None:
    output = release / "restored.jpg"
    given = _restore(release, _write_sample(release / "18.jpg", 18), output, "--kernel", KERNEL)
    photographs = sorted(data.glob("defocus/*_blurred.jpg"))
    rows = []
    for path in photographs:
        ours = _restore(_ROOT, path, output)
        figures = ours.seconds, ours.gibibytes, given.seconds, given.seconds / ours.seconds
        rows.append((path.stem, *(f"{value:.2f}" for value in figures)))
    show_table(("Photograph", "Ours/s", "Peak/GiB", "Release, given a kernel/s", "Ratio"), rows)


def _shakes(data: Path, release: Path) -> None:
    output = release / "restored.png"
    shakes = sorted(data.glob("kohler/?_*.png"))[::4]
    pairs = [[_restore(each, path, output).seconds for each in (release, _ROOT)] for path in shakes]
    theirs, ours = map(fmean, zip(*pairs, strict=True))
    row = "Every fourth of Köhler's", *(f"{x:.2f}" for x in (theirs, ours, theirs / ours))
    show_table(("No options", "Release/s", "Ours/s", "Ratio"), [row])
