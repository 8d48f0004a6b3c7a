"""A comparison's runs, images, curves and paired differences, as CSV files."""

from collections.abc import Sequence
from dataclasses import astuple

from deblur.files.tables import as_csv
from deblur.results import QUANTITIES, Difference, Run, Summary

_CASE = "image", "kernel", "noise", "seed", "method"


def runs_csv(runs: Sequence[Run]) -> bytes:
    """With the stop reason."""
    rows = ([*_case(run), run.stop_reason, *run.values.values()] for run in runs)
    return as_csv((*_CASE, "stop_reason", *QUANTITIES), rows)


def curves_csv(runs: Sequence[Run]) -> bytes:
    """A row for each iterate of each run; iteration 0 is the start."""
    rows = (
        [*_case(run), n, *values]
        for run in runs
        for n, values in enumerate(zip(run.calls, run.seconds, run.snr, strict=True))
    )
    return as_csv((*_CASE, "iteration", "calls", "seconds", "snr"), rows)


def images_csv(summaries: dict[str, list[Summary]]) -> bytes:
    """Each image's means over its seeds."""
    rows = (
        [image, each.kernel, each.noise, each.method, each.runs]
        + [each.values[name].mean for name in QUANTITIES]
        for image, own in summaries.items()
        for each in own
    )
    return as_csv(("image", "kernel", "noise", "method", "runs", *QUANTITIES), rows)


def differences_csv(differences: Sequence[Difference]) -> bytes:
    """With every digit."""
    columns = "kernel", "noise", "method", "baseline", "quantity", "pairs"
    return as_csv((*columns, "mean", "std", "standard_error", "wins"), map(astuple, differences))


def _case(run: Run) -> list[object]:
    return [getattr(run, name) for name in _CASE]
