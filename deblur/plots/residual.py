"""What a result, blurred again, leaves unexplained."""

from matplotlib.figure import Figure
from torch import Tensor

_LIMIT = 5  # Deviations.
_INCHES = 4.6


def with_residual(figure: Figure, residual: Tensor, caption: str) -> Figure:
    """`figure`, widened by a panel on its right."""
    width, height = figure.get_size_inches()
    figure.set_size_inches(width + _INCHES, height)
    left = width / (width + _INCHES)
    figure.set_layout_engine("constrained", rect=(0, 0, left, 1))
    axes = figure.add_axes((left + 0.01, 0.1, 0.8 * (1 - left), 0.8), in_layout=False)
    shown = axes.imshow(residual.numpy(), cmap="RdBu_r", vmin=-_LIMIT, vmax=_LIMIT)
    axes.set_title(f"Counts less the result blurred again\n{caption}", fontsize=10)
    axes.set(xticks=[], yticks=[])
    figure.colorbar(shown, axes.inset_axes((1.02, 0, 0.04, 1)), label="Standard deviations")
    return figure
