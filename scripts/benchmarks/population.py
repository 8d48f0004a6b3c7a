"""How well the scorer predicts and chooses, on simulated photographs that it never saw."""

from collections import Counter
from pathlib import Path

import numpy as np
import torch

from deblur.cli.console import say, show_table, track
from deblur.diagnosis.blind.estimate import assessed
from deblur.diagnosis.blind.verdict import verdict_on
from deblur.diagnosis.findings import Verdict
from deblur.files.disk import prepare_folder
from deblur.training.population.calibrating import GAINS
from deblur.training.population.cases import KINDS
from deblur.training.population.trials import Trial
from scripts.benchmarks.options import Options
from scripts.benchmarks.trials import read_pixels

PHOTOGRAPHS = "unseen/*.jpg"
CACHE = Path("results", "population")
_CLOSE, _HARM = 0.5, -0.3  # Decibels.
_BINS = (-np.inf, 0, 0.7, 1.5, 3, 5, np.inf)


@torch.no_grad()
def run(options: Options) -> None:
    """Candidates are cached in `CACHE`; delete that after changing a proposer."""
    photographs = [read_pixels(file) for file in options.files(PHOTOGRAPHS)]
    prepare_folder(CACHE)
    totals = {kind: Counter[str]() for kind in (*KINDS, "all")}
    gains: dict[str, list[float]] = {kind: [] for kind in totals}
    pairs: list[tuple[float, float]] = []
    for case in track(range(options.cases), "Cases"):
        trial = Trial.cached(CACHE, photographs, 0, case)
        true, gain, is_changed = np.clip(trial.gains, *GAINS).tolist(), 0.0, False
        if trial.candidates:
            scored, looks = assessed(trial.features, trial.candidates)
            found = verdict_on(scored, looks, False)
            pairs += zip((each.gain for each in scored), true, strict=True)
            if is_changed := found.verdict is Verdict.FOUND:
                gain = true[[x.kernel is found.kernel for x in trial.candidates].index(True)]
        is_close = gain >= max([0, *true]) - _CLOSE
        for kind in (trial.kind, "all"):
            totals[kind].update(changed=+is_changed, harmed=+(gain < _HARM), close=+is_close)
            gains[kind].append(gain)
    rows = [
        (
            kind,
            str(len(gains[kind])),
            *(str(n[x]) for x in ("changed", "harmed", "close")),
            f"{np.mean(gains[kind]):.2f}",
        )
        for kind, n in totals.items()
    ]
    show_table(("Kind", "Cases", "Changed", "Harmed", "Within 0.5 dB", "Gain"), rows)
    predicted, found_gains = np.array(pairs).T
    bins = np.digitize(predicted, _BINS)
    for n in np.unique(bins):
        means = (f"{each[bins == n].mean():.2f}" for each in (predicted, found_gains))
        say("{} candidates: predicted {} dB, true {}".format((bins == n).sum(), *means))
    say(f"Mean absolute error {np.abs(predicted - found_gains).mean():.2f} dB")
