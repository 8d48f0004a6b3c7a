"""Many runs as means and spreads, and their curves."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from deblur.results import Comparison, Panel, Spread, Summary

Item = TypeVar("Item")
Key = TypeVar("Key")

QUANTITIES = ("snr", "psnr", "ssim", "iterations", "calls", "seconds")


@dataclass(frozen=True)
class Run:
    """One method on one degraded image, without the images."""

    image: str
    kernel: str
    noise: float
    seed: int
    method: str
    stop_reason: str
    values: dict[str, float]
    snr: list[float]
    calls: list[int]

    @classmethod
    def all_of(cls, comparison: Comparison, case: tuple[str, str, float, int]) -> list[Self]:
        """`case` is the image, the kernel, the noise and the seed."""
        runs = []
        for name, solution in comparison.solutions.items():
            scores, history = comparison.scores[name], solution.history
            values = scores.snr, scores.psnr, scores.ssim
            effort = solution.iterations, history.calls[-1], solution.seconds
            named = dict(zip(QUANTITIES, values + effort, strict=True))
            runs.append(cls(*case, name, solution.stop_reason, named, history.snr, history.calls))
        return runs


def summaries(runs: Sequence[Run]) -> list[Summary]:
    """Over images and seeds, for each kernel, noise and method."""
    groups = _grouped(runs, lambda run: (run.kernel, run.noise, run.method))
    return [
        Summary(
            *key, len(group), {n: _spread([run.values[n] for run in group]) for n in QUANTITIES}
        )
        for key, group in groups.items()
    ]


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
