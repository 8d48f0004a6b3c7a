"""What earlier runs made, from what, and how: one hidden file in each folder of results."""

import hashlib
import json
import os
import re
import zlib
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass, fields
from pathlib import Path
from typing import Any

from deblur.files import images

NAME, FORMAT = ".deblur-done", 2
_DIGESTS = re.compile(r"(?:[0-9a-f]{64}|\+)*")


@dataclass(frozen=True)
class Entry:
    """Digests of a result, of the input that it was made from, and of the options."""

    result: str
    source: str
    options: str
    format: int = FORMAT


class Ledger:
    """Lines are only ever added, so a killed run or a second one cannot spoil the others."""

    def __init__(self) -> None:
        self._folders: dict[Path, dict[str, Entry]] = {}
        self.damaged: list[Path] = []

    def entry(self, result: Path) -> Entry | None:
        """How this file was made, if that is on record and it has not changed since."""
        if result.parent not in self._folders:
            self._folders[result.parent], is_sound = _read(result.parent / NAME)
            self.damaged += [] if is_sound else [result.parent / NAME]
        found = self._folders[result.parent].get(result.name)
        return found if found and found.result == digest(result) else None

    def record(self, result: Path, entry: Entry) -> None:
        """A result with no record is still left alone, so a failure is no error."""
        stored = {"format": entry.format, "name": result.name, **asdict(entry)}
        line = json.dumps(stored | {"check": _check(result.name, entry)})
        with suppress(OSError):
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
            with open(os.open(result.parent / NAME, flags, 0o666), "w") as file:
                file.write(f"{line}\n")


def digest(path: Path) -> str:
    """Of a file's bytes; empty if there is none to read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def source_digest(source: Path) -> str:
    """Of all the files that hold an image."""
    return "+".join(map(digest, [source, *images.companions(source)]))


def _read(path: Path) -> tuple[dict[str, Entry], bool]:
    """The sound entries by name, and whether every line is one."""
    entries, is_sound = {}, True
    try:
        lines = path.read_bytes().splitlines() if path.is_file() else []
    except OSError:
        return {}, False
    for line in filter(bytes.strip, lines):
        try:
            # A killed run may have left part of a line before this one.
            name, entry = _parsed(json.loads(line[max(0, line.rfind(b'{"format"')) :]))
            entries[name] = entry
        except (ValueError, KeyError, TypeError, RecursionError):
            is_sound = False
    return entries, is_sound


def _parsed(stored: dict[str, Any]) -> tuple[str, Entry]:
    """A stored line need not have a check."""
    name, entry = stored["name"], Entry(*(stored[each.name] for each in fields(Entry)))
    texts = (entry.result, entry.source, entry.options)
    is_formed = isinstance(entry.format, int) and all(map(_DIGESTS.fullmatch, texts))
    if not is_formed or stored.get("check", _check(name, entry)) != _check(name, entry):
        raise ValueError("the line is damaged")
    return name, entry


def _check(name: str, entry: Entry) -> int:
    return zlib.crc32(json.dumps([name, *astuple(entry)]).encode())
