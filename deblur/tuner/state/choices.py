"""What the user has chosen, as the options of ``deblur restore`` and as its command line."""

import os
import re
import shlex
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from deblur.ground.notices import as_flag
from deblur.ground.options import Options
from deblur.tuner.state.strokes import Stroke

_UNTYPABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


@dataclass(frozen=True)
class Choices:
    """Options, and the `strokes` that paint their mask.

    If `is_kernel_temporary`, the kernel's file will not last, so that a result needs a copy of it.
    """

    options: Options = field(default_factory=Options)
    strokes: tuple[Stroke, ...] = ()
    is_kernel_temporary: bool = False


def command_line(source: Path, flags: Mapping[str, object]) -> str:
    """Quoted for this system's shell."""
    name = str(source)
    words = ["deblur", "restore", os.path.join(os.curdir, name) if name[0] == "-" else name]
    for option, value in flags.items():
        flag = as_flag("no-" * (value is False) + option)
        text = ",".join(f"{x:.15g}" for x in value) if isinstance(value, tuple) else str(value)
        words += [flag] if isinstance(value, bool) else [flag, text]
    return subprocess.list2cmdline(words) if os.name == "nt" else " ".join(map(_quoted, words))


def legible(text: object) -> str:
    """With an escape for each character of a file's name that cannot be shown."""
    return _UNTYPABLE.sub(lambda match: _escaped(match[0]), str(text))


def _quoted(word: str) -> str:
    if not _UNTYPABLE.search(word):
        return shlex.quote(word)
    return "$'" + legible(re.sub(r"['\\]", r"\\\g<0>", word)) + "'"


def _escaped(character: str) -> str:
    return "".join(f"\\{byte:03o}" for byte in os.fsencode(character))
