"""What all figures share: line styles, literal text, and saving."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deblur.files.disk import atomic_write
from deblur.files.quiet import warnings_ignored

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
MARK = _COLOURS[4]  # Of what is drawn over an image.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
DPI = 200
_PNG_EFFORT = 2  # Of 9. More makes a slightly smaller file, in several times as long.


class PaperFigure(Figure):
    """Its PDF and PostScript embed TrueType fonts, as publishers refuse matplotlib's Type 3."""

    def savefig(self, *arguments: Any, **named: Any) -> None:
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **named)


def line_style(index: int) -> dict[str, Any]:
    """A pairing of colour and dashes that does not repeat within 28 curves."""
    return {"color": _COLOURS[index % 7], "linestyle": _DASHES[index % 4], "linewidth": 1.6}


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics, with escapes for what XML forbids."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text).replace("$", r"\$")


def tidy(axes: Axes, xlabel: str, ylabel: str) -> None:
    """Label the axes, with a faint grid and no box."""
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(color="0.9", linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)


def add_legend(axes: Axes, labels: Iterable[str]) -> None:
    """For its lines, beside the plot, where it hides no curve."""
    texts = [literal(label) for label in labels]
    axes.legend(
        axes.lines, texts, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9
    )


def save_figure(figure: Figure, path: Path) -> None:
    """Write atomically, in the format of the suffix."""
    with atomic_write(path) as file:
        write_figure(figure, file, path.suffix[1:] or "png")


def write_figure(figure: Figure, file: BinaryIO, kind: str) -> None:
    """As PNG, PDF or SVG."""
    with warnings_ignored("Glyph .* missing"):
        # Without its date, the same figure is the same file.
        metadata = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
        quickly: dict[str, Any] = (
            {"pil_kwargs": {"compress_level": _PNG_EFFORT}} if kind == "png" else {}
        )
        figure.savefig(file, format=kind, dpi=DPI, metadata=metadata, **quickly)
