"""Restoration with no kernel given."""

from functools import partial
from pathlib import Path
from statistics import fmean

import deblur
from deblur.cli.console import say, show_table
from scripts.benchmarks.suites import cases, read_image
from scripts.benchmarks.timing import median_seconds


def run(data: Path) -> None:
    """The captures, the cost of estimating, and what happens to sharp photographs."""
    captures = list(cases("captures", data))
    scores = [
        (case.score(case.blurred), case.score(deblur.restore(case.blurred).image))
        for case in captures
    ]
    blurred, kernel = captures[0].blurred, captures[0].kernel
    estimating, restoring = median_seconds(
        partial(deblur.estimate_kernel, blurred), partial(deblur.restore, blurred, kernel), rounds=3
    )
    row = (
        fmean(after for _, after in scores),
        min(after - before for before, after in scores),
        estimating,
        restoring,
    )
    show_table(
        ("Captures/dB", "Least gain/dB", "Estimate/s", "Restore/s", "Ratio"),
        [[f"{value:.2f}" for value in (*row, estimating / restoring)]],
    )
    paths = sorted(data.glob("set*/*.png"))
    changed = [path.name for path in paths if deblur.estimate_kernel(read_image(path)).numel() > 1]
    say(f"Of {len(paths)} sharp images, {len(changed)} were changed: {changed}")
