"""Tables as CSV, Markdown and LaTeX, in each of which a name stays text."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from deblur.files.results import DEGRADED, EFFORTS, Summary


class _Column(NamedTuple):
    heading: str
    form: str
    best: Callable[[list[float]], float] | None


_COLUMNS = {
    "snr": _Column("SNR", ".2f", max),
    "psnr": _Column("PSNR", ".2f", max),
    "ssim": _Column("SSIM", ".3f", max),
    "objective": _Column("Objective", ".2e", min),
    "error": _Column("Relative error", ".2e", min),
    "mse": _Column("MSE", ".2e", min),
    "step": _Column("Last step", ".2e", None),
    "iterations": _Column("Iterations", ".0f", min),
    "calls": _Column("Calls", ".0f", min),
    "seconds": _Column("Time/s", ".3f", min),
}
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_LATEX = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*-`'"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "{'}{'}",
    "–": "{--}",
    "—": "{---}",
    "×": r"$\times$",
    "−": "$-$",
    "λ": r"$\lambda$",
    "Λ": r"$\Lambda$",
    **{x: f"$\\{unicodedata.name(x).split()[-1].lower()}$" for x in "αβγδεζηθικμνξπρστυφχψω"},
    **{x: f"$\\{unicodedata.name(x).split()[-1].title()}$" for x in "ΓΔΘΞΠΣΦΨΩ"},
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c\u0327\u030a", "`'^~\"vcr", strict=True))


def setting_of(quantities: Iterable[str]) -> str:
    """What the first column of a table of these holds."""
    return "kernel" if "snr" in quantities else "signal"


def columns_of(summaries: Sequence[Summary]) -> list[str]:
    """The headings."""
    names = summaries[0].values
    return [setting_of(names).title(), "Noise", "Method", *(_COLUMNS[n].heading for n in names)]


def rows_of(summaries: Sequence[Summary], between: str = " ± ") -> list[list[str]]:
    """Under those. If any run missed the tolerance, the effort that it takes is more than shown."""

    def cell(name: str, each: Summary) -> str:
        (mean, deviation), form = each.values[name], _COLUMNS[name].form
        if name in EFFORTS and each.method == DEGRADED:
            return ""
        text, e, exponent = format(mean, form).partition("e")
        if deviation is not None and e:
            text = f"({text}{between}{deviation / 10 ** int(exponent):.2f})"
        elif deviation is not None:
            text += between + format(deviation, form)
        return ">" * bool(each.missed and name in EFFORTS) + text + e + exponent

    return [
        [each.setting, f"{each.noise:g}", each.method] + [cell(name, each) for name in each.values]
        for each in summaries
    ]


def as_csv(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """A spreadsheet would run text that starts as a formula does, unless a quote comes first."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            text = _printable(value)
            return "'" + text if re.match(r"\s*[-=+@]", text) else text
        return "" if isinstance(value, float) and not math.isfinite(value) else value

    csv.writer(file := io.StringIO()).writerows([list(map(cell, row)) for row in [columns, *rows]])
    return file.getvalue().encode()


def summary_csv(summaries: Sequence[Summary]) -> bytes:
    """With every digit."""
    names = summaries[0].values
    columns = [f"{name}_{part}" for name in names for part in ("mean", "std")]
    rows = (
        [each.setting, each.noise, each.method, each.runs]
        + [part for spread in each.values.values() for part in spread]
        + [each.missed]
        for each in summaries
    )
    return as_csv([setting_of(names), "noise", "method", "runs", *columns, "missed"], rows)


def markdown(summaries: Sequence[Summary]) -> bytes:
    """As GitHub reads it."""
    rows = [
        [_markdown_text(setting), noise, _markdown_text(method), *cells]
        for setting, noise, method, *cells in rows_of(summaries)
    ]
    head = [columns_of(summaries), [":--", "--:", ":--", *["--:"] * len(summaries[0].values)]]
    return "".join(f"| {' | '.join(row)} |\n" for row in head + rows).encode()


def latex(summaries: Sequence[Summary]) -> bytes:
    """A tabular for booktabs, with a heading over each setting and its best values in bold."""
    names = list(summaries[0].values)
    lines = [r"% Needs \usepackage{booktabs}.", rf"\begin{{tabular}}{{l{'r' * len(names)}}}"]
    lines += [r"\toprule", " & ".join(columns_of(summaries)[2:]) + r" \\"]
    for (setting, noise), group in groupby(summaries, lambda each: (each.setting, each.noise)):
        rivals, heading = list(group), latex_text(f"{setting}, noise {noise:g}")
        lines += [r"\midrule", rf"\multicolumn{{{1 + len(names)}}}{{l}}{{\emph{{{heading}}}}} \\"]
        best = [_best(rivals, name) for name in names]
        for n, (_, _, method, *cells) in enumerate(rows_of(rivals, r" \pm ")):
            figures = [latex_number(x, n in own) for x, own in zip(cells, best, strict=True)]
            lines.append(" & ".join([latex_text(method), *figures]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""]).encode()


def _best(rivals: list[Summary], name: str) -> list[int]:
    """The places of those that are best as printed; none, if there is nothing to choose between.

    An effort competes only if it reached the tolerance, and if its calls are counted at all.
    """
    _, form, best = _COLUMNS[name]
    entered = [n for n, x in enumerate(rivals) if name not in EFFORTS or x.values["calls"].mean]
    printed = {n: float(format(rivals[n].values[name].mean, form)) for n in entered}
    valid = {
        n: value
        for n, value in printed.items()
        if not (math.isnan(value) or (name in EFFORTS and rivals[n].missed))
    }
    winners = [n for n in valid if best and valid[n] == best(list(valid.values()))]
    return winners if len(winners) < len(entered) else []


def latex_number(text: str, is_best: bool = False) -> str:
    """In mathematics, with its exponent as a power of ten."""
    text = re.sub(r"e([-+]\d+)", lambda found: rf" \cdot 10^{{{int(found[1])}}}", text)
    text = text.replace(">", "{>}").replace("inf", r"\infty").replace("nan", r"\mbox{--}")
    return rf"$\mathbf{{{text}}}$" if is_best else text and f"${text}$"


TABLES: dict[str, Callable[[Sequence[Summary]], bytes]] = {
    "table.csv": summary_csv,
    "table.md": markdown,
    "table.tex": latex,
}


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$!])", r"\\\1", _printable(text))


def _printable(text: str) -> str:
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def latex_text(text: str) -> str:
    """In ASCII, since pdfLaTeX stops at a letter that it does not know."""

    def letter(character: str) -> str:
        base, *marks = list(unicodedata.normalize("NFD", character))
        if character.isascii() or character in _LATEX:
            return _LATEX.get(character, character)
        if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
        return f"U+{ord(character):04X}"

    letters = map(letter, unicodedata.normalize("NFC", _printable(text)))
    return re.sub(r"\{-\}(?!\{-\})", "-", "".join(letters))
