"""The charts of experiments."""

import math

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from deblur.plots.style import line_style, literal, tidy
from deblur.results import Panel

_FEW_POINTS = 12
_LEGEND_ROW_INCHES = 0.2


def chart(panels: list[Panel]) -> Figure:
    """Panels in rows of two. Linear ones, whose labels are a user's and many, share one legend."""
    columns = min(2, len(panels))
    rows = math.ceil(len(panels) / columns)
    shared = list(dict.fromkeys(name for each in panels if each.linear for name in each.curves))
    height = 3.3 * rows + _LEGEND_ROW_INCHES * math.ceil(len(shared) / columns)
    figure = Figure(figsize=(1 + 4.2 * columns, height), layout="constrained")
    lines = dict[str, Line2D]()
    for index, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, index)
        if panel.stems:
            _draw_signal(axes, panel)
        else:
            _draw_curves(axes, panel, shared if panel.linear else list(panel.curves))
        tidy(axes, panel.xlabel, panel.ylabel)
        axes.set_title(literal(panel.title) if panel.linear else panel.title, fontsize=10)
        if panel.linear:
            lines |= dict(zip(map(literal, panel.curves), axes.lines, strict=True))
        else:
            axes.legend(
                *_labelled(axes),
                fontsize=8,
                loc="upper right" if panel.stems else "best",
                ncols=1 + panel.stems,
            )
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


def _labelled(axes: Axes) -> tuple[list[Artist], list[str]]:
    handles, labels = axes.get_legend_handles_labels()
    return handles, list(map(literal, labels))


def _draw_curves(axes: Axes, panel: Panel, order: list[str]) -> None:
    """A label's place in `order` sets its style. A value with no x is a level line."""
    for label, (x, y) in panel.curves.items():
        style = {"label": label, **line_style(order.index(label))}
        if len(y) == 1 and not len(x):
            axes.axhline(y[0], **style)
        else:
            axes.plot(x, y, marker="o" if len(y) <= _FEW_POINTS else "", markersize=4, **style)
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
