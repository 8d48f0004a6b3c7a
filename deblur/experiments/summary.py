"""Many runs as means and spreads, and their curves."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations, product
from operator import itemgetter
from typing import TypeVar

import numpy as np

from deblur.files.results import KINDS, LABELS, Case, Difference, Panel, Run, Spread, Summary

Item = TypeVar("Item")
Key = TypeVar("Key")

_MOST_PAIRED = 8  # With more methods, each is set against the first alone.
_SCORES = ("snr", "psnr", "ssim")


def summaries(runs: Sequence[Run]) -> list[Summary]:
    """Over images and seeds, for each setting, noise and method."""
    groups = _grouped(runs, lambda run: (run.case.setting, run.case.noise, run.method))
    return [
        Summary(
            *key,
            len(group),
            {name: _spread([run.values[name] for run in group]) for name in group[0].values},
            sum(run.has_missed for run in group),
        )
        for key, group in groups.items()
    ]


def by_image(runs: Sequence[Run]) -> dict[str, list[Summary]]:
    """Over seeds alone."""
    groups = _grouped(runs, lambda run: run.case.image)
    return {image: summaries(own) for image, own in groups.items()}


def differences(runs: Sequence[Run]) -> list[Difference]:
    """Each method's scores less each earlier one's. Pairing takes out what the images differ by.

    The standard error is over images if there are several, since their seeds are not independent.
    """
    found = []
    for setting, group in _grouped(runs, lambda run: (run.case.setting, run.case.noise)).items():
        methods = list(_grouped(group, lambda run: run.method).items())
        pairs = (
            combinations(methods, 2)
            if len(methods) <= _MOST_PAIRED
            else ((methods[0], each) for each in methods[1:])
        )
        for ((baseline, theirs), (method, ours)), name in product(pairs, _SCORES):
            gains = [
                (a.case.image, a.values[name] - b.values[name])
                for a, b in zip(ours, theirs, strict=True)
            ]
            each = [gain for _, gain in gains]
            means = [
                _spread([x for _, x in own]).mean for own in _grouped(gains, itemgetter(0)).values()
            ]
            units = means if len(means) > 1 else each
            error = _spread(units).deviation
            error = error and error / math.sqrt(len(units))
            wins = sum(gain > 0 for gain in each)
            found.append(
                Difference(*setting, method, baseline, name, len(each), *_spread(each), error, wins)
            )
    return found


def curves(runs: Sequence[Run], quantity: str, against: str = "iterations") -> list[Panel]:
    """The mean SNR, or the median of anything else. A run that has stopped keeps its last value.

    The papers' solvers get a panel apart from the priors, whose gains would flatten their curves.
    """
    panels, is_snr = [], quantity == "snr"
    has_both = len({run.is_plain for run in runs}) > 1
    is_many = len({(run.case.image, run.case.seed) for run in runs}) > 1
    ylabel = LABELS[quantity] + (", mean" if is_snr else ", median") * is_many
    for title, setting in _grouped(runs, _setting).items():
        kinds = _grouped(setting, lambda run: run.is_plain)
        for is_plain, kind in sorted(kinds.items(), reverse=True):
            lines = {}
            for method, group in _grouped(kind, lambda run: run.method).items():
                each = [run.history.curve(quantity, against) for run in group]
                if len({len(x) for x, _ in each}) == 1:  # Iterate by iterate, at their mean time.
                    places, values = np.mean([x for x, _ in each], 0), [y for x, y in each if x]
                else:
                    places = np.unique(np.concatenate([x for x, _ in each]))
                    values = [np.interp(places, x, y).tolist() for x, y in each if x]
                middle = (np.mean if is_snr else np.median)(values, 0).tolist() if values else []
                lines[method] = places.tolist(), middle
            heading = title + f"\n{KINDS[is_plain]}" * has_both
            panels.append(Panel(heading, LABELS[against], ylabel, lines, linear=is_snr))
    return panels


def each_case(runs: Sequence[Run], quantity: str, title: Callable[[Case], str]) -> list[Panel]:
    """A panel for each input, of a quantity that falls with the iterations."""
    return [
        Panel(
            title(case),
            LABELS["iterations"],
            LABELS[quantity],
            {run.method: run.history.curve(quantity) for run in group},
        )
        for case, group in _grouped(runs, lambda run: run.case).items()
    ]


def numbered(values: Sequence[float]) -> tuple[Sequence[float], Sequence[float]]:
    """A curve against the iteration number."""
    return range(1, len(values) + 1), values


def sweep(runs: Sequence[Run], points: dict[str, tuple[str, str, float]]) -> list[Panel]:
    """Final SNR, or a signal's error, against each parameter.

    `points` gives a label's method, parameter and value.
    """
    panels, score = [], "snr" if "snr" in runs[0].values else "error"
    ylabel = "Mean final SNR (dB)" if score == "snr" else "Mean final relative error"
    for title, setting in _grouped(runs, _setting).items():
        means = {each.method: each.values[score].mean for each in summaries(setting)}
        for parameter, labels in _grouped(points, lambda label: points[label][1]).items():
            lines: dict[str, tuple[Sequence[float], Sequence[float]]] = {
                method: ([points[label][2] for label in own], [means[label] for label in own])
                for method, own in _grouped(labels, lambda label: points[label][0]).items()
            }
            lines |= {name: ([], [mean]) for name, mean in means.items() if name not in points}
            panels.append(Panel(title, parameter, ylabel, lines, linear=score == "snr"))
    return panels


def _setting(run: Run) -> str:
    return f"{run.case.setting}, noise {run.case.noise:g}"


def _spread(values: list[float]) -> Spread:
    mean = sum(values) / len(values)
    squares = sum((value - mean) * (value - mean) for value in values)
    return Spread(mean, math.sqrt(squares / (len(values) - 1)) if len(values) > 1 else None)


def _grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups
