"""Restore a suite's cases one by one, and report each as it finishes."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from PIL import Image

import deblur
from deblur.cli.console import say
from scripts.benchmarks.options import Options
from scripts.benchmarks.scores import Array

_WORSE_BY = 0.3
_ROW = "{:28} {:>8} {:>9} {:>7}  {}"


@dataclass(frozen=True, eq=False)
class Trial:
    """An input, its score in dB if it has a truth, and what else `restore` is told."""

    given: Array
    score: Callable[[Array], float] | None = None
    told: Mapping[str, Any] = field(default_factory=dict)
    remark: Callable[[Array], str] | None = None
    name: str = ""


@dataclass(frozen=True)
class Outcome:
    """One row. With no truth, the scores are NaN."""

    name: str
    before: float
    after: float
    unchanged: bool
    seconds: float
    remark: str = ""

    @property
    def worse(self) -> bool:
        """Whether it scores clearly under its input."""
        return self.after < self.before - _WORSE_BY

    def __str__(self) -> str:
        scores = ("-" if math.isnan(each) else f"{each:.2f}" for each in (self.before, self.after))
        verdict = "unchanged" if self.unchanged else "worse" if self.worse else ""
        notes = "; ".join(filter(None, (verdict, self.remark)))
        return _ROW.format(self.name, *scores, f"{self.seconds:.1f}", notes).rstrip()


@dataclass(frozen=True)
class Suite:
    """A case for each file that matches `patterns`, and for each of `samples`, which need none.

    The cases whose names start with `subset` get a summary of their own too.
    """

    name: str
    patterns: Sequence[str]
    prepare: Callable[[Path], Trial]
    subset: str = ""
    samples: Sequence[str] = ()

    def run(self, options: Options) -> list[Outcome]:
        """Print the rows and the summary."""
        cases = options.chosen([*map(Path, self.samples), *options.files(*self.patterns)])
        if not cases:
            return []
        say(_ROW.format("Case", "Input/dB", "Result/dB", "CPU/s", "").rstrip())
        outcomes = []
        for case in cases:
            outcomes.append(self._attempt(case, options))
            say(outcomes[-1])
        say(summary(outcomes))
        if self.subset and (some := [x for x in outcomes if x.name.startswith(self.subset)]):
            say(f"Of those, {self.subset}: {summary(some)}")
        return outcomes

    def _attempt(self, case: Path, options: Options) -> Outcome:
        trial, began = self.prepare(case), time.process_time()
        result = deblur.restore(trial.given, **trial.told, effort=options.effort).image
        seconds = time.process_time() - began
        name = trial.name or case.stem
        if options.pictures:
            _write_pair(options.pictures / self.name / f"{name}.png", trial.given, result)
        before, after = (trial.score(x) if trial.score else math.nan for x in (trial.given, result))
        remark = trial.remark(result) if trial.remark else ""
        unchanged = np.array_equal(trial.given, result)
        return Outcome(name, before, after, unchanged, seconds, remark)


def summary(outcomes: Sequence[Outcome]) -> str:
    """Means, counts and times, on one line."""
    before, after = fmean(x.before for x in outcomes), fmean(x.after for x in outcomes)
    counts = f"{sum(x.unchanged for x in outcomes)} unchanged"
    if not math.isnan(before):
        counts = f"{before:.2f} to {after:.2f} dB, {counts}, {sum(x.worse for x in outcomes)} worse"
    seconds = [x.seconds for x in outcomes]
    return (
        f"{len(outcomes)} {'case' if len(outcomes) == 1 else 'cases'}, {counts}; "
        f"CPU seconds: mean {fmean(seconds):.1f}, slowest {max(seconds):.1f}"
    )


def read_pixels(path: Path) -> Array:
    """``(H, W, 3)`` bytes, even of a grey file."""
    with Image.open(path) as image:
        return np.asarray(image.convert("RGB"))


def _write_pair(path: Path, given: Array, result: Array) -> None:
    if given.dtype == np.uint8:
        pair = np.hstack((given, result))
    else:  # Counts: a volume is projected along z, and both halves share one scale.
        counts = np.hstack([x.max(0) if x.ndim == 3 else x for x in (given, result)])
        pair = (255 * (counts / np.quantile(counts, 0.999)).clip(0, 1)).round().astype(np.uint8)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pair).save(path, compress_level=1)
