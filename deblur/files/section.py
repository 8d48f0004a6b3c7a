"""A paper's section of experiments, in LaTeX, around the tables and figures of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from deblur.files.tables import latex_number, latex_text

_HEAD = r"""% Needs \usepackage{booktabs,graphicx}.
% To \input it from another folder, first \newcommand{\results}{FOLDER}.
\providecommand{\results}{.}
\section{Numerical experiments}
"""
_TABLE = r"""\begin{table}[htbp]
\centering
\caption{%s}
\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{\input{\results/%s}}
\end{table}
"""
_FIGURE = r"""\begin{figure}[htbp]
\centering
\includegraphics[width=%.2f\linewidth,height=0.8\textheight,keepaspectratio]{\results/%s}
\caption{%s}
\end{figure}
"""
_MOST_FLOATS = 12  # That wait for a page at once. LaTeX stops at 18 or 52, by its version.
_FULL_INCHES = 8  # A figure so wide fills the line, so that all have letters of about one size.
_CRITERIA = {
    "step": r"\|x_n - x_{n-1}\|",
    "relative-step": r"\|x_n - x_{n-1}\| / \|x_n\|",
    "objective": r"\frac{1}{2} \|(I - P_Q)Ax_n\|^2",
    "distance": r"\max(d(x_n, C), d(Ax_n, Q))",
    "error": r"\|x_n - x^*\| / \|x^*\|",
    "mse": r"\|x_n - x^*\|^2 / N",
}


@dataclass
class Subsection:
    """`text` is LaTeX. The tables and figures map a file to its caption, which is plain text.

    A figure has its width in inches too.
    """

    title: str
    text: str
    tables: dict[str, str] = field(default_factory=dict)
    figures: dict[str, tuple[str, float]] = field(default_factory=dict)


def section(parts: dict[str, Subsection]) -> bytes:
    """Each part's files are in the folder that its key names, with a slash; or beside this one."""
    lines = [_HEAD]
    for folder, part in parts.items():
        lines += [rf"\subsection{{{latex_text(part.title)}}}", part.text, ""]
        floats = [_TABLE % (latex_text(text), folder + name) for name, text in part.tables.items()]
        floats += [
            _FIGURE % (min(1, inches / _FULL_INCHES), folder + name, latex_text(text))
            for name, (text, inches) in part.figures.items()
        ]
        for first in range(0, len(floats), _MOST_FLOATS):
            lines += [*floats[first : first + _MOST_FLOATS], r"\clearpage"]
    return "\n".join([*lines, ""]).encode()


def listed(values: Sequence[object]) -> str:
    """As in "a, b and c"."""
    *others, last = (latex_text(f"{x:g}" if isinstance(x, float) else str(x)) for x in values)
    return f"{', '.join(others)} and {last}" if others else last


def stopping_rule(iterations: int, tolerance: float | None, criterion: str | None) -> str:
    """And how effort is measured."""
    rule = f"A method takes {iterations} iterations, unless it settles sooner."
    if criterion is not None:
        bound = latex_number(f"{tolerance:g}")
        rule = (
            rf"A method stops once ${_CRITERIA[criterion]} \le {{}}${bound}, or after "
            f"{iterations} iterations; $>$ marks one that ended short of that tolerance."
        )
    return (
        rf"{rule} A call is one application of $A$ or $A^T$, and each step's time is a median over "
        "its runs. The best value of each column is in bold."
    )
