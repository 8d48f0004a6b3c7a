"""Curves of solvers' histories."""

import math
from collections.abc import Mapping

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from deblur.errors import InputError, require_choice
from deblur.plots.style import add_legend, line_style, tidy
from deblur.solvers.solution import Solution

_LABELS = {
    "snr": "SNR (dB)",
    "step_norm": r"$\Vert x_{n+1} - x_n \Vert$",
    "step_size": "Step size",
}
_AXES = {"iterations": "Iteration", "seconds": "Time (s)", "calls": "Operator calls"}
_PER_PANEL = 7
_WIDE = 20  # Times that differ so many fold get a logarithmic axis, or the short ones would vanish.


def plot_history(
    solutions: Mapping[str, Solution], quantity: str = "snr", against: str = "iterations"
) -> Figure:
    """One curve for each solution; many are shared among panels, ranked by their last value.

    Parameters
    ----------
    quantity
        ``"snr"`` (for solves that had a reference), ``"step_norm"`` or ``"step_size"``.
    against
        ``"iterations"``, ``"seconds"`` or ``"calls"``.
    """
    if not isinstance(solutions, Mapping):
        raise InputError('plot_history takes solutions by label, as in {"cq": solution}')
    ylabel = _LABELS[require_choice("quantity", quantity, _LABELS)]
    xlabel = _AXES[require_choice("axis", against, _AXES)]
    curves = {name: _curve(each, quantity, against) for name, each in solutions.items()}
    if quantity == "snr" and not all(each.history.snr for each in solutions.values()):
        raise InputError("there is no SNR to plot; pass reference= to solve")
    groups = _groups(curves)
    figure = Figure(figsize=(7.2, 1 + 2.9 * len(groups) ** 0.85), layout="constrained")
    for axes, names in zip(figure.subplots(len(groups), squeeze=False)[:, 0], groups, strict=True):
        ends = [curves[name][0][-1] for name in names if len(curves[name][0]) > 1]
        is_wide = against == "seconds" and bool(ends) and max(ends) > _WIDE * min(ends)
        for index, name in enumerate(names):
            x, y = curves[name]
            # On a logarithmic axis, a line from the start would claim gains before the first step.
            first = int(is_wide and quantity == "snr" and len(x) > 1)
            last = [-1] if x else None
            axes.plot(x[first:], y[first:], marker="o", ms=4, markevery=last, **line_style(index))
        if quantity != "snr" and any(curves[name][0] for name in names):
            axes.set_yscale("log")
        if against == "iterations":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        if is_wide:
            axes.set_xscale("log")
        tidy(axes, xlabel, ylabel)
        add_legend(axes, axes.lines, names)
    return figure


def _curve(solution: Solution, quantity: str, against: str) -> tuple[list[float], list[float]]:
    """The points that can be drawn: finite, and positive if the scale is logarithmic."""
    values: list[float] = getattr(solution.history, quantity)
    first, least = (0, -math.inf) if quantity == "snr" else (1, 0)
    points = [
        (n if against == "iterations" else getattr(solution.history, against)[n], value)
        for n, value in enumerate(values, first)
        if least < value < math.inf
    ]
    return [place for place, _ in points], [value for _, value in points]


def _groups(curves: dict[str, tuple[list[float], list[float]]]) -> list[list[str]]:
    if len(curves) <= _PER_PANEL:
        return [list(curves)]
    ranked = sorted(curves, key=lambda name: curves[name][1][-1:], reverse=True)
    size = math.ceil(len(ranked) / math.ceil(len(ranked) / _PER_PANEL))
    return [ranked[start : start + size] for start in range(0, len(ranked), size)]
