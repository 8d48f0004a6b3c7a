"""Tables of numbers as people and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from itertools import pairwise

import numpy as np
from charset_normalizer import from_bytes

from deblur.files.text.brackets import unbracketed
from deblur.files.text.listings import gridded, require_unflattened
from deblur.ground.errors import InputError

Rows = list[list[float]]
_Line = tuple[int, list[str]]

# Digits are ASCII in every code page, so these few do for all: only a title can be garbled.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_ENCODINGS += ["cp1252", "cp1251", "cp932", "gb18030", "latin_1"]
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.I | re.ASCII)
_SURE_COUNT = 5  # So many numbers in a row are no accident.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’]\d{3})+")
# A spreadsheet's #N/A or #DIV/0! is a damaged value, not a comment.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|//|^\s*%).*")


def parse_table(data: bytes) -> Rows:
    """The one table in a text file, less any title, header, row labels and blank lines."""
    text = _decode(data)
    header, rows = _table("\n".join(_COMMENT.sub("", line) for line in text.splitlines()))
    remarks = [line.lstrip("#% ") for line in text.splitlines() if line.startswith(("#", "%"))]
    table = gridded(np.array(rows), header or re.split(r"[,;\s]+", "".join(remarks[-1:])))
    if text != as_csv(rows) or not math.isclose(table.sum(), 1):  # What was saved here is clear.
        require_unflattened(table)
    return [list(row) for row in table.tolist()]


def as_csv(rows: Rows) -> str:
    """With every digit."""
    return "".join(",".join(map(repr, row)) + "\n" for row in rows)


def _table(text: str) -> tuple[list[str], Rows]:
    """The header's cells, if there is one, and the numbers."""
    texts = [line.strip(" ") for line in unbracketed(text).splitlines()]
    delimiter = _delimiter(texts)
    lines = [(number, _cells(text, delimiter)) for number, text in enumerate(texts, 1)]
    lines = _without_margins([(number, cells) for number, cells in lines if any(cells)])
    rows = [index for index, (_, cells) in enumerate(lines) if _is_data(cells)]
    if not rows:
        for number, cells in lines:
            if any(map(_SPACED.fullmatch, cells)):
                raise InputError(f"line {number}: its digits are grouped; write plain numbers")
            if _is_damaged_row(pieces := re.split(r"[,;|\s]+", " ".join(cells)), pieces):
                _numbers((number, pieces))
        raise InputError("it holds no table of numbers")
    header, body = (lines[rows[0] - 1] if rows[0] else None), lines[rows[0] : rows[-1] + 1]
    for line in lines[: rows[0]] + lines[rows[-1] + 1 :]:  # Titles and footnotes, or else rows.
        if _is_damaged_row(line[1], body[0][1]):
            _numbers(line)
    _require_one_table(body)
    if _is_numbered_header(body):
        header, body = body[0], body[1:]
    body = _without_labels(body, header[1] if header else None)
    _require_clear_commas(body, delimiter)
    _require_clear_points(body, delimiter)
    for number, cells in body:
        if len(cells) != len(body[0][1]):
            raise InputError(
                f"line {number} has {len(cells)} values but line {body[0][0]} has "
                f"{len(body[0][1])}; a kernel's rows must be of one length"
            )
    return (header[1] if header else [])[-len(body[0][1]) :], [_numbers(line) for line in body]


def _decode(data: bytes) -> str:
    # Under the usual threshold, a table of signs and digits is too unlike prose to be text.
    matches = from_bytes(data, threshold=1, cp_isolation=_ENCODINGS)
    # They are ranked as prose too, where "−1" loses to its own bytes in a code page.
    best = min(matches, key=lambda match: "utf_8" not in match.could_be_from_charset, default=None)
    text = unicodedata.normalize("NFKC", str(best))
    text = text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "").rstrip("\x1a\0")
    if best is None or "\0" in text:
        raise InputError("it is not text, an image, a .npy or a .mat file")
    return text


def _delimiter(texts: list[str]) -> str:
    """The separator under which the most lines are rows of several numbers."""

    def score(delimiter: str) -> int:
        rows = (_cells(text, delimiter) for text in texts[:200])
        return sum(sum(map(bool, cells)) > 1 and _is_data(cells) for cells in rows)

    best = max((";", "\t", "|", " ", ","), key=score)
    return best if score(best) else ";"


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # "1, 2" is separated by its commas, so it must not pass as "1," and "2".
        return [text] if re.search(r",\s|\s,", text) else [c.strip("\"'") for c in text.split()]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]
    cells = [cell.strip("' \t") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_margins(lines: list[_Line]) -> list[_Line]:
    """Drop empty columns on the left, as a table that starts in column B has."""
    rows = [cells for _, cells in lines if _is_data(cells)]
    margin = min((next(i for i, cell in enumerate(cells) if cell) for cells in rows), default=0)
    return [(number, cells[margin:] or cells) for number, cells in lines]


def _is_data(cells: list[str]) -> bool:
    """Numbers throughout, after at most one label."""
    filled = [cell for cell in cells if cell]
    return bool(filled) and all(map(_NUMBER.fullmatch, filled[len(filled) > 2 :]))


def _is_damaged_row(cells: list[str], following: list[str]) -> bool:
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    errors = sum(cell.startswith("#") or not cell for cell in cells) * any(numbers)
    is_mostly_numbers = len(cells) == len(following) and 2 * (sum(numbers) + errors) >= len(cells)
    return is_mostly_numbers or numbers[:2] == [True, True]


def _has_fraction(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not cell.isdecimal()


def _counts(cells: list[str]) -> bool:
    """Whether the cells read 0, 1, 2, … or 1, 2, 3, …"""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _evenly_spaced(cells: list[str]) -> bool:
    """Whether the cells could be the coordinates of columns."""
    if not all(map(_NUMBER.fullmatch, cells)):
        return False
    gaps = {round(after - before, 6) for before, after in pairwise(_numbers((0, cells)))}
    return len(gaps) == 1 and 0 not in gaps and (len(cells) > 2 or _counts(cells))


def _is_numbered_header(body: list[_Line]) -> bool:
    (number, cells), rest = body[0], [cell for _, row in body[1:] for cell in row]
    if rest and not cells[0] and all(row[0] for _, row in body[1:]):
        return _evenly_spaced(cells[1:])
    if not (rest and len(cells) > 2 and _evenly_spaced(cells)):
        return False
    if not _counts(cells):  # Coordinates run either side of zero, as no kernel's row does.
        return cells[0].startswith("-") and cells[0][1:] == cells[-1].lstrip("+")
    is_whole, is_square = not any(map(_has_fraction, rest)), len(body) == len(cells)
    if len(body) == len(cells) + 1 or not (is_whole or (is_square and len(cells) < _SURE_COUNT)):
        return True
    if is_square and is_whole:
        return False
    raise InputError(
        f"line {number} could number the columns or be part of the kernel; "
        "delete it, or write its values with a decimal point"
    )


def _without_labels(body: list[_Line], header: list[str] | None) -> list[_Line]:
    firsts, width = [cells[0] for _, cells in body], len(body[0][1])
    unnamed = header is not None and (
        (len(header) == width and not header[0])
        or (len(header) == width - 1 and width > 2 and _counts(firsts))
    )
    numbered = header is not None and len(body) > 2 and width != len(body) and _counts(firsts)
    is_text = not any(map(_NUMBER.fullmatch, firsts))
    if width > 1 and (unnamed or numbered or is_text or _is_index(body)):
        return [(number, cells[1:]) for number, cells in body]
    return body


def _is_index(body: list[_Line]) -> bool:
    """Whether the first column numbers the rows, with no header to say so."""
    firsts, width = [cells[0] for _, cells in body], len(body[0][1])
    if len(body) < 3 or not all(map(_NUMBER.fullmatch, firsts)):
        return False
    if not _counts([f"{value:g}" for value in _numbers((0, firsts))]):
        return False
    is_whole = not any(_has_fraction(cell) for _, cells in body for cell in cells[1:])
    if len(body) >= _SURE_COUNT or (width == len(body) + 1 and not is_whole):
        return True
    if width == len(body) and is_whole:
        return False
    raise InputError(
        "the first column could number the rows or be part of the kernel; delete it, or halve "
        "all the values"
    )


def _require_one_table(body: list[_Line]) -> None:
    starts = [0, *(i for i in range(1, len(body)) if body[i][0] > body[i - 1][0] + 1)]
    heights = [end - start for start, end in zip(starts, [*starts[1:], len(body)], strict=True)]
    square = len(body) - len(body[0][1]) in (0, 1, -1)
    if len(heights) > 1 and min(heights) > 1 and not square:
        raise InputError(
            f"it seems to hold {len(heights)} kernels, the second from line {body[starts[1]][0]}; "
            "keep one, or delete the blank lines if it is one"
        )


def _require_clear_commas(body: list[_Line], delimiter: str) -> None:
    if (
        delimiter == ","
        and len(body) > 2
        and all(len(cells) == 2 and cells[0] == "0" and cells[1].isdecimal() for _, cells in body)
    ):
        raise InputError("it could be one column with decimal commas, or two; use decimal points")
    with_commas = [(number, cell) for number, cells in body for cell in cells if "," in cell]
    if with_commas and all(_GROUPED.fullmatch(cell) for _, cell in with_commas):
        number, cell = with_commas[0]
        raise InputError(
            f"line {number}: the comma in {cell!r} could mark decimals or thousands; "
            "use decimal points and no grouping"
        )


def _require_clear_points(body: list[_Line], delimiter: str) -> None:
    """Whoever prints three decimals prints them for whole numbers too."""
    cells = [(number, cell) for number, row in body for cell in row if cell != "0"]
    pointed = [(number, cell) for number, cell in cells if "." in cell]
    is_grouped = all(_GROUPED.fullmatch(cell) for _, cell in pointed)
    if delimiter != "," and is_grouped and 0 < len(pointed) < len(cells):
        number, cell = pointed[0]
        raise InputError(
            f"line {number}: the point in {cell!r} could mark decimals or thousands; "
            "write no grouping, or commas between the values"
        )


def _numbers(line: _Line) -> list[float]:
    number, cells = line
    for cell in cells:
        if not cell:
            raise InputError(f"line {number} has a blank cell; write 0 if that is meant")
        if not _NUMBER.fullmatch(cell):
            raise InputError(f"line {number}: {cell[:40]!r} is not a number; write one plain table")
    return [float(cell.replace(",", ".")) for cell in cells]
