"""Time and peak memory of whole `deblur restore` processes, from start-up to the written file."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle, product
from pathlib import Path
from statistics import median

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import deblur
from deblur.cli.console import say, show_table
from deblur.experiments.compare import degrade
from deblur.feasibility.metrics import psnr
from deblur.files.conversion import quantised
from deblur.files.images import SAMPLE
from deblur.ground.errors import InputError
from deblur.ground.options import EFFORTS
from scripts.benchmarks.options import Options
from scripts.benchmarks.suites import read_image
from scripts.benchmarks.with_truth import DEFOCUSED

KERNEL = "motion:length=15,angle=30"
DETAILED, SHAKE = ("kohler/?.jpg", "set3c/*.png"), "kernels/levin2.csv"
_FRAME_COUNTS = (3, 10)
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
class _Cost:
    seconds: float
    gibibytes: float


def _restore(image: Path, output: Path, *flags: str, verb: str = "restore") -> _Cost:
    """With this checkout's package."""
    command = [sys.executable, "-P", "-c", _COMMAND, verb, str(image), "-o", str(output)]
    began, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(_ROOT)}
    done = subprocess.run(
        [*command, "--overwrite", *flags], env=environment, stdout=subprocess.PIPE, check=False
    )
    if done.returncode:
        work = " ".join(["deblur", verb, image.name, *flags])
        raise InputError(f"`{work}` ended with status {done.returncode}")
    return _Cost(time.perf_counter() - began, int(done.stdout.split()[-1]) / 2**20)


def _typical(costs: Sequence[_Cost]) -> _Cost:
    """The median time and the highest peak."""
    return _Cost(median(x.seconds for x in costs), max(x.gibibytes for x in costs))


def _mosaic(patches: list[Tensor], megapixels: float) -> Tensor:
    """Of 3:2, from squares of one size."""
    height = round(math.sqrt(megapixels * 1e6 / 1.5))
    width, side, supply = round(1.5 * height), patches[0].shape[-1], cycle(patches)
    rows = (
        torch.cat([next(supply) for _ in range(0, width, side)], 2) for _ in range(0, height, side)
    )
    return torch.cat(list(rows), 1)[:, :height, :width]


def _picture(image: Tensor) -> Image.Image:
    return Image.fromarray(np.ascontiguousarray(quantised(image.permute(1, 2, 0).numpy(), 1, 8)))


def sizes(options: Options) -> None:
    """The default prior with a known kernel, on the sample repeated, with its clipped lights."""
    patch = degrade(read_image(SAMPLE), deblur.Blur(KERNEL, (512, 512)), 0.005, seed=0)
    rows, flags = [], ["--kernel", KERNEL, *options.flags]
    for megapixels in options.megapixels or (0.01, 2.4, 8, 24):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "large.jpg")
            _picture(_mosaic([patch], megapixels)).save(path, quality=95)
            cost = _restore(path, path.with_stem("restored"), *flags)
        figures = cost.seconds, cost.seconds / megapixels, cost.gibibytes
        rows.append((f"{megapixels:g}", *(f"{value:.2f}" for value in figures)))
    show_table(("Megapixels", "Seconds", "For each megapixel", "Peak/GiB"), rows)


def bursts(options: Options) -> None:
    """`deblur merge` on more and more frames, each under a line at an angle of its own."""
    sharp, rows = read_image(SAMPLE), []
    for megapixels in options.megapixels or (12,):
        with tempfile.TemporaryDirectory() as folder:
            (frames := Path(folder, "frames")).mkdir()
            for n in range(max(_FRAME_COUNTS)):
                blur = deblur.Blur(f"motion:length=15,angle={67 * n % 180}", (512, 512))
                frame = _mosaic([degrade(sharp, blur, 0.005, seed=n)], megapixels)
                _picture(frame.roll((n, -n), (1, 2))).save(frames / f"{n}.jpg", quality=95)
                if n + 1 in _FRAME_COUNTS:
                    output = Path(folder, "merged.jpg")
                    cost = _restore(frames, output, *options.flags, verb="merge")
                    figures = f"{cost.seconds:.0f}", f"{cost.gibibytes:.2f}"
                    rows.append((f"{megapixels:g}", str(n + 1), *figures))
    show_table(("Megapixels", "Frames", "Seconds", "Peak/GiB"), rows)


def efforts(options: Options) -> None:
    """Each prior at each effort, on a mosaic of fine detail under a shake that is given."""
    patches = [
        patch
        for path in options.files(*DETAILED)
        for strip in read_image(path).unfold(1, _PATCH, _PATCH).unbind(1)
        for patch in strip.transpose(1, 2).unfold(2, _PATCH, _PATCH).unbind(2)
    ]
    for megapixels in options.megapixels or (12,):
        with tempfile.TemporaryDirectory() as folder:
            sharp = _mosaic(patches, megapixels)
            _compare_efforts(sharp, options.data / SHAKE, Path(folder), options)


def _compare_efforts(sharp: Tensor, kernel: Path, folder: Path, options: Options) -> None:
    path, output = folder / "detail.bmp", folder / "restored.bmp"
    blur = deblur.Blur(deblur.load_kernel(kernel).float(), sharp.shape[1:], "reflect")
    _picture(degrade(sharp, blur, 0.01, seed=0)).save(path)
    say(f"{sharp[0].numel() / 1e6:.3g} megapixels, {psnr(read_image(path), sharp):.2f} dB blurred")
    costs = {setting: list[_Cost]() for setting in product(("learned", "tv"), EFFORTS)}
    scores = {}
    for _, (prior, effort) in product(range(options.rounds), costs):
        flags = "--kernel", str(kernel), "--prior", prior, *replace(options, effort=effort).flags
        costs[prior, effort].append(_restore(path, output, *flags))
        scores[prior, effort] = psnr(read_image(output), sharp)
    rows = []
    for setting, score in scores.items():
        cost = _typical(costs[setting])
        rows.append((*setting, *(f"{x:.2f}" for x in (cost.seconds, cost.gibibytes, score))))
    show_table(("Prior", "Effort", "Seconds", "Peak/GiB", "dB"), rows)


def missed_focus(options: Options) -> None:
    """The defocused photographs, with no kernel given."""
    flags, times = options.flags, []
    with tempfile.TemporaryDirectory() as folder:
        for path in options.chosen(options.files(DEFOCUSED)):
            output = Path(folder, path.name)
            cost = _typical([_restore(path, output, *flags) for _ in range(options.rounds)])
            say(f"{path.stem:28} {cost.seconds:7.1f} s {cost.gibibytes:5.2f} GiB")
            times.append(cost.seconds)
    if times:
        middle, slowest = median(times), max(times)
        say(f"Median {middle:.1f} s; slowest {slowest:.1f} s; ratio {slowest / middle:.2f}")
