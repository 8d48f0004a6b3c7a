"""Tables as CSV, Markdown and LaTeX, in each of which a name stays text."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from deblur.results import Spread, Summary

_HEADINGS = {
    "snr": ("SNR", 2),
    "psnr": ("PSNR", 2),
    "ssim": ("SSIM", 3),
    "iterations": ("Iterations", 0),
    "calls": ("Calls", 0),
    "seconds": ("Time/s", 3),
}
COLUMNS = ("Kernel", "Noise", "Method", *(heading for heading, _ in _HEADINGS.values()))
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
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c\u0327\u030a", "`'^~\"vcr", strict=True))


def rows_of(summaries: Sequence[Summary], between: str = " ± ") -> list[list[str]]:
    """Under `COLUMNS`."""

    def cell(spread: Spread, digits: int) -> str:
        parts = [part for part in spread if part is not None]
        return between.join(f"{part:.{digits}f}" for part in parts)

    return [
        [each.kernel, f"{each.noise:g}", each.method]
        + [cell(each.values[name], digits) for name, (_, digits) in _HEADINGS.items()]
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
    columns = [f"{name}_{part}" for name in _HEADINGS for part in ("mean", "std")]
    rows = (
        [
            each.kernel,
            each.noise,
            each.method,
            each.runs,
            *(x for n in _HEADINGS for x in each.values[n]),
        ]
        for each in summaries
    )
    return as_csv(["kernel", "noise", "method", "runs", *columns], rows)


def markdown(summaries: Sequence[Summary]) -> bytes:
    """As GitHub reads it."""
    rows = _escaped(rows_of(summaries), lambda text: re.sub(r"([\\`*_\[\]<>|&~$!])", r"\\\1", text))
    rules = [":--", "--:", ":--", *["--:"] * len(_HEADINGS)]
    return "".join(f"| {' | '.join(row)} |\n" for row in [list(COLUMNS), rules, *rows]).encode()


def latex(summaries: Sequence[Summary]) -> bytes:
    """A tabular for a document that loads booktabs, with a rule between settings."""
    lines, setting = [], None
    for row in _escaped(rows_of(summaries, r" $\pm$ "), _latex_text):
        is_new, setting = row[:2] != setting, row[:2]
        lines += [r"\midrule"] * is_new + [
            " & ".join(row if is_new else ["", "", *row[2:]]) + r" \\"
        ]
    head = [r"% Needs \usepackage{booktabs}.", rf"\begin{{tabular}}{{lrl{'r' * len(_HEADINGS)}}}"]
    head += [r"\toprule", " & ".join(COLUMNS) + r" \\"]
    return "\n".join([*head, *lines, r"\bottomrule", r"\end{tabular}", ""]).encode()


TABLES: dict[str, Callable[[Sequence[Summary]], bytes]] = {
    "table.csv": summary_csv,
    "table.md": markdown,
    "table.tex": latex,
}


def _escaped(rows: list[list[str]], escape: Callable[[str], str]) -> list[list[str]]:
    return [
        [escape(_printable(k)), noise, escape(_printable(m)), *rest] for k, noise, m, *rest in rows
    ]


def _printable(text: str) -> str:
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def _latex_text(text: str) -> str:
    """In ASCII, since pdfLaTeX stops at a letter that it does not know."""

    def letter(character: str) -> str:
        base, *marks = list(unicodedata.normalize("NFD", character))
        if character.isascii():
            return _LATEX.get(character, character)
        if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
        return f"U+{ord(character):04X}"

    return re.sub(r"\{-\}(?!\{-\})", "-", "".join(map(letter, unicodedata.normalize("NFC", text))))
