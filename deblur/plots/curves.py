"""Curves of solvers' histories."""

import math
from collections.abc import Collection, Mapping

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from deblur.feasibility.solvers.solution import Solution
from deblur.files.results import EFFORTS, KINDS, LABELS
from deblur.ground.errors import InputError, require_choice
from deblur.plots.style import PaperFigure, add_legend, line_style, tidy

_QUANTITIES = [name for name in LABELS if name not in EFFORTS]
_NEEDS = {"snr": "reference", "relative_error": "reference", "error": "criterion"}
_NEEDS |= dict.fromkeys(("objective", "distance_to_C", "distance_to_Q"), "distances")
_PER_PANEL = 7
_WIDE = 20  # Times that differ so many fold get a logarithmic axis, or the short ones would vanish.


def plot_history(
    solutions: Mapping[str, Solution],
    quantity: str = "snr",
    against: str = "iterations",
    *,
    plain: Collection[str] = (),
) -> Figure:
    """One curve for each solution; many are shared among panels, ranked by their last value.

    Parameters
    ----------
    quantity
        ``"step_norm"`` or ``"step_size"``; or, for solves that recorded it, ``"snr"``,
        ``"relative_error"``, ``"objective"``, ``"distance_to_C"``, ``"distance_to_Q"`` or the
        criterion's ``"error"``.
    against
        ``"iterations"``, ``"seconds"`` or ``"calls"``.
    plain
        The labels of methods with no prior, which get a panel of their own.
    """
    if not isinstance(solutions, Mapping):
        raise InputError('plot_history takes solutions by label, as in {"cq": solution}')
    ylabel = LABELS[require_choice("quantity", quantity, _QUANTITIES)]
    xlabel = LABELS[require_choice("axis", against, EFFORTS)]
    histories = {name: each.history for name, each in solutions.items()}
    if quantity in _NEEDS and not all(getattr(each, quantity) for each in histories.values()):
        raise InputError(f"there is no {quantity} to plot; pass {_NEEDS[quantity]}= to solve")
    curves = {name: each.curve(quantity, against) for name, each in histories.items()}
    kinds = [{n: c for n, c in curves.items() if (n in plain) == is_plain} for is_plain in KINDS]
    groups = [names for kind in kinds if kind for names in _groups(kind)] or [[]]
    figure = PaperFigure(figsize=(7.2, 1 + 2.9 * len(groups) ** 0.85), layout="constrained")
    for axes, names in zip(figure.subplots(len(groups), squeeze=False)[:, 0], groups, strict=True):
        if all(kinds):
            axes.set_title(KINDS[names[0] in plain], fontsize=10)
        ends = [curves[name][0][-1] for name in names if len(curves[name][0]) > 1]
        is_wide = against == "seconds" and bool(ends) and max(ends) > _WIDE * min(ends)
        for name in names:
            index = (list(curves) if len(curves) <= _PER_PANEL else names).index(name)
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
        add_legend(axes, names)
    return figure


def _groups(curves: dict[str, tuple[list[float], list[float]]]) -> list[list[str]]:
    if len(curves) <= _PER_PANEL:
        return [list(curves)]
    ranked = sorted(curves, key=lambda name: curves[name][1][-1:], reverse=True)
    size = math.ceil(len(ranked) / math.ceil(len(ranked) / _PER_PANEL))
    return [ranked[start : start + size] for start in range(0, len(ranked), size)]
