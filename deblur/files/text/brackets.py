"""Arrays as Python, NumPy, torch, JSON, MATLAB and C print them."""

import re
from itertools import pairwise

from deblur.ground.errors import InputError

_INNERMOST = re.compile(r"[\[{(]([^\[\]{}()]*)[\]})]")
_NUMBERS = re.compile(r"[\s,;]*[+-]?(\.?\d|nan|inf)", re.IGNORECASE)
_WRAPPED = re.compile(r"np\.\w+\(([^()\[\]]*)\)")


def unbracketed(text: str) -> str:
    """One row to a line, if the text is an array in brackets; any other text as it is."""
    plain = _WRAPPED.sub(r"\1", text)
    groups = [found for found in _INNERMOST.finditer(plain) if _is_row(found)]
    outside = plain[: groups[0].start()] + plain[groups[-1].end() :] if groups else ""
    if not groups or re.search(r"^[\s\d.,;eE+-]*\d[\s\d.,;eE+-]*$", outside, re.MULTILINE):
        return text
    if "..." in plain[groups[0].start() : groups[-1].end()]:
        raise InputError("the array was printed with parts left out (...); save it as .npy or .csv")
    gaps = [plain[one.end() : other.start()] for one, other in pairwise(groups)]
    if any(gap.strip(", ;\t\r\n") for gap in gaps):
        raise InputError("it holds several arrays, or one of three dimensions; keep one kernel")
    rows = [group[1] for group in groups]
    if len(rows) == 1 and not plain[: groups[0].start()].rstrip().endswith(("[", "{")):
        rows = re.split(r"[;\n]", rows[0])
    return "\n".join(" ".join(row.replace(",", " ").split()) for row in rows if row.strip())


def _is_row(found: re.Match[str]) -> bool:
    """Round brackets hold a row only within others; alone, they hold a shape or a remark."""
    before = found.string[: found.start()].rstrip() if found[0][0] == "(" else "["
    return bool(_NUMBERS.match(found[1])) and before.endswith(("[", "(", "),"))
