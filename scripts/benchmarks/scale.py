"""Time and peak memory of the whole `deblur restore` process on large JPEG files."""

import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

import deblur
from deblur.cli.console import show_table
from deblur.experiments.compare import degrade
from deblur.files.conversion import quantised
from deblur.files.images import SAMPLE
from scripts.benchmarks.suites import read_image

KERNEL = "motion:length=15,angle=30"
# Linux's own high-water mark, since `ru_maxrss` would count this process's memory too.
_COMMAND = """
import atexit, pathlib
from deblur.cli.app import main
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(status.read_text().split("VmHWM:")[1].split()[0]))
main()
"""


def write_photograph(path: Path, megapixels: float) -> None:
    """A 3:2 mosaic of the sample, blurred and noisy, with its clipped highlights."""
    patch = degrade(read_image(SAMPLE), deblur.Blur(KERNEL, (512, 512)), 0.005, seed=0)
    height = round(math.sqrt(megapixels * 1e6 / 1.5))
    rows, columns = np.arange(height) % 512, np.arange(round(1.5 * height)) % 512
    pixels = quantised(patch.permute(1, 2, 0).numpy(), 1, 8)[rows][:, columns]
    Image.fromarray(pixels).save(path, quality=95)


def run(sizes: list[float]) -> None:
    """The default prior with a known kernel, from start-up to the written file."""
    rows = []
    for megapixels in sizes:
        with tempfile.TemporaryDirectory() as folder:
            write_photograph(path := Path(folder, "large.jpg"), megapixels)
            command = [sys.executable, "-c", _COMMAND, "restore", str(path), "--kernel", KERNEL]
            began = time.perf_counter()
            output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
            seconds = time.perf_counter() - began
        figures = seconds, seconds / megapixels, int(output.split()[-1]) / 2**20
        rows.append((f"{megapixels:g}", *(f"{value:.2f}" for value in figures)))
    show_table(("Megapixels", "Time/s", "Seconds per MP", "Peak/GiB"), rows)
