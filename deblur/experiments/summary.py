"""Many runs as means and spreads, and their curves."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations, product
from operator import itemgetter
from typing import TypeVar

import numpy as np

from deblur.results import QUANTITIES, Difference, Panel, Run, Spread, Summary

Item = TypeVar("Item")
Key = TypeVar("Key")

_MOST_PAIRED = 8  # With more methods, each is set against the first alone.


def summaries(runs: Sequence[Run]) -> list[Summary]:
    """Over images and seeds, for each kernel, noise and method."""
    groups = _grouped(runs, lambda run: (run.kernel, run.noise, run.method))
    return [
        Summary(
            *key, len(group), {n: _spread([run.values[n] for run in group]) for n in QUANTITIES}
        )
        for key, group in groups.items()
    ]


def by_image(runs: Sequence[Run]) -> dict[str, list[Summary]]:
    """Over seeds alone."""
    return {image: summaries(own) for image, own in _grouped(runs, lambda run: run.image).items()}


def differences(runs: Sequence[Run]) -> list[Difference]:
    """Each method's scores less each earlier one's. Pairing takes out what the images differ by.

    The standard error is over images if there are several, since their seeds are not independent.
    """
    found = []
    for setting, group in _grouped(runs, lambda run: (run.kernel, run.noise)).items():
        methods = list(_grouped(group, lambda run: run.method).items())
        pairs = (
            combinations(methods, 2)
            if len(methods) <= _MOST_PAIRED
            else ((methods[0], each) for each in methods[1:])
        )
        for ((baseline, theirs), (method, ours)), name in product(pairs, QUANTITIES[:3]):
            gains = [
                (a.image, a.values[name] - b.values[name])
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


def curves(runs: Sequence[Run], against: str) -> list[Panel]:
    """Mean SNR against "iterations" or "calls". A run that has stopped keeps its last value."""
    panels = []
    for title, setting in _grouped(runs, _setting).items():
        lines = {}
        for method, group in _grouped(setting, lambda run: run.method).items():
            axes = [run.calls if against == "calls" else range(len(run.snr)) for run in group]
            places = np.unique(np.concatenate([np.array(axis) for axis in axes]))
            each = [np.interp(places, axis, run.snr) for axis, run in zip(axes, group, strict=True)]
            lines[method] = places.tolist(), np.mean(each, 0).tolist()
        xlabel = "Operator calls" if against == "calls" else "Iteration"
        panels.append(Panel(title, xlabel, "Mean SNR (dB)", lines, linear=True))
    return panels


def sweep(runs: Sequence[Run], points: dict[str, tuple[str, str, float]]) -> list[Panel]:
    """Final SNR against each parameter; `points` gives a label's method, parameter and value."""
    panels = []
    for title, setting in _grouped(runs, _setting).items():
        means = {each.method: each.values["snr"].mean for each in summaries(setting)}
        for parameter, labels in _grouped(points, lambda label: points[label][1]).items():
            lines: dict[str, tuple[Sequence[float], Sequence[float]]] = {
                method: ([points[label][2] for label in own], [means[label] for label in own])
                for method, own in _grouped(labels, lambda label: points[label][0]).items()
            }
            lines |= {name: ([], [mean]) for name, mean in means.items() if name not in points}
            panels.append(Panel(title, parameter, "Mean final SNR (dB)", lines, linear=True))
    return panels


def _setting(run: Run) -> str:
    return f"{run.kernel}, noise {run.noise:g}"


def _spread(values: list[float]) -> Spread:
    mean = sum(values) / len(values)
    squares = sum((value - mean) * (value - mean) for value in values)
    return Spread(mean, math.sqrt(squares / (len(values) - 1)) if len(values) > 1 else None)


def _grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups
