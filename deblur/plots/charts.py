"""The charts of experiments."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deblur.plots.style import line_style, literal, tidy
from deblur.results import Panel

_FEW_POINTS = 12


def chart(panels: list[Panel]) -> Figure:
    """Panels in rows of two."""
    columns = min(2, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(1 + 4.2 * columns, 3.3 * rows), layout="constrained")
    for index, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, index)
        (_draw_signal if panel.stems else _draw_curves)(axes, panel)
        tidy(axes, panel.xlabel, panel.ylabel)
        axes.set_title(literal(panel.title) if panel.linear else panel.title, fontsize=10)
        if panel.linear:  # Its labels are a user's, and may be many.
            axes.legend(
                axes.lines, map(literal, panel.curves), fontsize=7, ncols=1 + len(axes.lines) // 10
            )
        else:
            axes.legend(
                fontsize=8, loc="upper right" if panel.stems else "best", ncols=1 + panel.stems
            )
    return figure


def _draw_curves(axes: Axes, panel: Panel) -> None:
    for index, (label, (x, y)) in enumerate(panel.curves.items()):
        marker = "o" if len(y) <= _FEW_POINTS else ""
        axes.plot(x, y, label=label, marker=marker, markersize=4, **line_style(index))
    axes.set_yscale("linear" if panel.linear else "log")


def _draw_signal(axes: Axes, panel: Panel) -> None:
    (true_label, (x, truth)), (label, (_, found)) = panel.curves.items()
    spikes = [(place, value) for place, value in zip(x, truth, strict=True) if value]
    axes.vlines(x, 0, found, label=label, color=line_style(0)["color"], linewidth=1)
    axes.scatter(
        [place for place, _ in spikes],
        [value for _, value in spikes],
        label=true_label,
        s=22,
        facecolors="none",
        edgecolors=line_style(1)["color"],
    )
    axes.margins(y=0.2)
