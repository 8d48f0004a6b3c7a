"""The figures of a comparison, by the stem of their files."""

from collections.abc import Callable

from matplotlib.figure import Figure

from deblur.plots.curves import plot_history
from deblur.plots.sheets import busiest_detail, sheet
from deblur.results import Comparison


def _sheet(comparison: Comparison) -> Figure:
    panels = {
        "original": comparison.sharp,
        f"degraded\nSNR {comparison.degraded_scores.snr:.2f} dB": comparison.degraded,
    }
    for name, solution in comparison.solutions.items():
        panels[f"{name}\nSNR {comparison.scores[name].snr:.2f} dB"] = solution.x
    return sheet(panels, busiest_detail(comparison.sharp))


FIGURES: dict[str, Callable[[Comparison], Figure]] = {
    "comparison": _sheet,
    "snr": lambda comparison: plot_history(comparison.solutions),
    "snr-time": lambda comparison: plot_history(comparison.solutions, against="seconds"),
    "snr-calls": lambda comparison: plot_history(comparison.solutions, against="calls"),
    "step-norm": lambda comparison: plot_history(comparison.solutions, "step_norm"),
}
