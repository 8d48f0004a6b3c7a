"""An experiment's runs, images, curves and paired differences, as CSV files."""

from collections.abc import Sequence
from dataclasses import astuple
from itertools import zip_longest

from deblur.files.results import Difference, Run, Summary
from deblur.files.tables import as_csv, setting_of

_CURVES = "calls", "seconds", "snr", "objective", "distance_to_C", "distance_to_Q", "error"


def runs_csv(runs: Sequence[Run]) -> bytes:
    """With the stop reason."""
    rows = (
        [*_case(run).values(), run.stop_reason, *run.values.values(), int(run.has_missed)]
        for run in runs
    )
    return as_csv((*_case(runs[0]), "stop_reason", *runs[0].values, "missed"), rows)


def curves_csv(runs: Sequence[Run]) -> bytes:
    """A row for each iterate of each run; iteration 0 is the start."""
    rows = (
        [*_case(run).values(), n, *values]
        for run in runs
        for n, values in enumerate(
            zip_longest(*(getattr(run.history, n) for n in _CURVES), [None, *run.history.step_norm])
        )
    )
    return as_csv((*_case(runs[0]), "iteration", *_CURVES, "step_norm"), rows)


def images_csv(summaries: dict[str, list[Summary]]) -> bytes:
    """Each image's means over its seeds."""
    rows = (
        [image, each.setting, each.noise, each.method, each.runs]
        + [spread.mean for spread in each.values.values()]
        for image, own in summaries.items()
        for each in own
    )
    names = next(iter(summaries.values()))[0].values
    return as_csv(("image", "kernel", "noise", "method", "runs", *names), rows)


def differences_csv(differences: Sequence[Difference]) -> bytes:
    """With every digit."""
    columns = "kernel", "noise", "method", "baseline", "quantity", "pairs"
    return as_csv((*columns, "mean", "std", "standard_error", "wins"), map(astuple, differences))


def _case(run: Run) -> dict[str, object]:
    image, setting, noise, seed = run.case
    rest = {setting_of(run.values): setting, "noise": noise, "seed": seed, "method": run.method}
    return {"image": image, **rest} if image else dict(rest)
