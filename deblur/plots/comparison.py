"""The figures of a comparison, by the stem of their files."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure
from torch import Tensor

from deblur.files.results import Comparison
from deblur.plots.curves import plot_history
from deblur.plots.sheets import busiest_detail, sheet


def titled_images(comparison: Comparison) -> dict[str, Tensor]:
    """The original, the degraded image and each result, under its SNR."""
    panels = {
        "original": comparison.sharp,
        f"degraded\nSNR {comparison.degraded_scores.snr:.2f} dB": comparison.degraded,
    }
    for name, solution in comparison.solutions.items():
        panels[f"{name}\nSNR {comparison.scores[name].snr:.2f} dB"] = solution.x
    return panels


def history_of(quantity: str, against: str, comparison: Comparison) -> Figure:
    """The papers' solvers have a panel of their own."""
    return plot_history(comparison.solutions, quantity, against, plain=comparison.plain)


def _sheet(comparison: Comparison) -> Figure:
    return sheet(titled_images(comparison), busiest_detail(comparison.sharp))


FIGURES: dict[str, Callable[[Comparison], Figure]] = {
    "comparison": _sheet,
    "snr": partial(history_of, "snr", "iterations"),
    "snr-time": partial(history_of, "snr", "seconds"),
    "snr-calls": partial(history_of, "snr", "calls"),
    "step-norm": partial(history_of, "step_norm", "iterations"),
}
