"""Write docs/reference.md from the docstrings of the public names."""

import inspect
import re
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
# Python puts scripts/ first on the path, where deblur.py would hide the package.
sys.path.insert(0, str(ROOT))

import deblur
from deblur.files.disk import atomic_write

_INTRODUCTION = """# Reference

Every public name, with its docstring. [The library](library.md) shows them in use.
`python scripts/write_reference.py` writes this page.
"""
_NOT_FOR_USERS = ("reference", "architecture")
_SECTION = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)


def reference() -> str:
    """The whole page."""
    names = {
        name: getattr(deblur, name) for name in vars(deblur)["__all__"] if name != "transforms"
    }
    names |= {f"transforms.{n}": getattr(deblur.transforms, n) for n in ("Degrade", "Restore")}
    parts = (part for name in sorted(names, key=str.lower) for part in _entry(name, names[name]))
    return "\n".join((_INTRODUCTION, *parts))


def _entry(name: str, value: Any) -> Iterator[str]:
    yield f"## {name}\n"
    if not callable(value):
        yield "The solvers' classes, by the names that [Methods](methods.md) lists.\n"
        return
    is_class = isinstance(value, type)
    if not (is_class and (issubclass(value, Enum | Exception) or inspect.isabstract(value))):
        yield f"`deblur.{name}{_signature(value)}`\n"
    yield _markdown(inspect.getdoc(value) or "")
    members = [
        f"- `{key}{_signature(member) if inspect.isfunction(member) else ''}`: {_summary(member)}"
        for key, member in (vars(value) if is_class else {}).items()
        if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
        if member.__doc__ and re.search(rf"[`.]{key}[`(]", _manual())
    ]
    if members:
        yield "\n".join(members) + "\n"


@cache
def _manual() -> str:
    """A method is public only if another page names it."""
    pages = (page for page in ROOT.glob("docs/*.md") if page.stem not in _NOT_FOR_USERS)
    return "".join(page.read_text(encoding="utf-8") for page in pages)


def _signature(value: Any) -> str:
    """Without types, which the docstrings give in words."""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(value).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    return re.sub(r"<function [^>]*>|<factory>", "...", str(inspect.Signature(parameters)))


def _summary(member: Any) -> str:
    return " ".join(member.__doc__.split()).replace("``", "`")


def _markdown(docstring: str) -> str:
    """From NumPy's style."""
    opening, *sections = _SECTION.split(docstring.replace("``", "`"))
    parts = [opening.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
        else:
            items = re.sub(r"^(\S.*)\n {4}", r"- `\1`: ", body.strip(), flags=re.MULTILINE)
            parts.append(f"{title}:\n\n" + items.replace("\n    ", "\n  "))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    with atomic_write(ROOT / "docs/reference.md") as file:
        file.write(reference().encode())
