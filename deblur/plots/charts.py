"""The charts of experiments."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from deblur.files.results import LABELS, Panel
from deblur.plots.style import PaperFigure, line_style, literal, tidy

_FEW_POINTS = 12
_LEGEND_ROW_INCHES = 0.2


def chart(panels: list[Panel]) -> Figure:
    """Panels in rows of two. Curves share one legend, and a label has one style throughout."""
    columns = min(2, len(panels))
    rows = math.ceil(len(panels) / columns)
    shared = list(dict.fromkeys(name for each in panels if not each.stems for name in each.curves))
    height = 3.3 * rows + _LEGEND_ROW_INCHES * math.ceil(len(shared) / columns)
    figure = PaperFigure(figsize=(1 + 4.2 * columns, height), layout="constrained")
    lines = dict[str, Line2D]()
    for index, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, index)
        if panel.stems:
            _draw_signal(axes, panel)
        else:
            _draw_curves(axes, panel, shared)
            lines |= dict(zip(map(literal, panel.curves), axes.lines, strict=True))
        tidy(axes, panel.xlabel, panel.ylabel)
        axes.set_title(literal(panel.title), fontsize=10)
    if lines:
        figure.legend(
            lines.values(),
            lines,
            loc="outside lower center",
            ncols=columns,
            fontsize=9,
            frameon=False,
            handlelength=3,
        )
    return figure


def _draw_curves(axes: Axes, panel: Panel, order: list[str]) -> None:
    """A label's place in `order` sets its style. A value with no x is a level line."""
    for label, (x, y) in panel.curves.items():
        style = {"label": label, **line_style(order.index(label))}
        if len(y) == 1 and not len(x):
            axes.axhline(y[0], **style)
        else:
            axes.plot(x, y, marker="o" if len(y) <= _FEW_POINTS else "", markersize=4, **style)
    if not panel.linear and any(0 < v < math.inf for _, y in panel.curves.values() for v in y):
        axes.set_yscale("log")
    if panel.xlabel == LABELS["iterations"]:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if panel.xlabel == LABELS["seconds"]:  # Its labels are long.
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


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
    axes.legend(fontsize=8, loc="upper right", ncols=2)
